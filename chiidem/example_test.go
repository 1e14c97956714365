package chiidem_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"
	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

// exampleLedger opens a ledger on a new, migrated database.
func exampleLedger() (led *ledger.Ledger, db *sqlx.DB, closeBoth func()) {
	db = sqlx.MustOpen("postgres", privateDatabase())
	led, err := ledger.Open(context.Background(), db)
	if err != nil {
		panic(err)
	}
	return led, db, func() {
		led.Close()
		db.Close()
	}
}

// printPost prints the status and body that h gives a keyed POST.
func printPost(h http.Handler, path, key, body string) {
	r, w := httptest.NewRequest(http.MethodPost, path, strings.NewReader(body)), httptest.NewRecorder()
	r.Header.Set("Idempotency-Key", key)
	r.Header.Set("X-Request-Id", "req-1")
	h.ServeHTTP(w, r)
	if w.Header().Get("Idempotency-Replayed") == "true" {
		fmt.Print("replayed: ")
	}
	fmt.Println(w.Code, strings.TrimSpace(w.Body.String()))
}

func ExampleMiddleware() {
	led, _, closeLedger := exampleLedger()
	defer closeLedger()

	orders := 0
	r := chi.NewRouter()
	r.Use(middleware.RequestID)
	r.Use(chiidem.Middleware(led, chiidem.SingleTenant))
	r.Post("/orders", func(w http.ResponseWriter, _ *http.Request) {
		orders++
		w.WriteHeader(http.StatusCreated)
		fmt.Fprintf(w, `{"order":%d}`, orders)
	})

	printPost(r, "/orders", "key-1", `{"product":"tea","quantity":2}`)
	printPost(r, "/orders", "key-1", `{"quantity":2,"product":"tea"}`)
	printPost(r, "/orders", "key-1", `{"product":"tea","quantity":3}`)
	// Output:
	// 201 {"order":1}
	// replayed: 201 {"order":1}
	// 409 {"error":{"type":"conflict_error","code":"idempotency_conflict","message":"This key was already used for a different request. Send the original request, or use a new key.","request_id":"req-1"}}
}

// One route has a transaction and the rest do not, so each side has a middleware
// of its own, and the router has none.
func ExampleWithTransaction() {
	led, db, closeLedger := exampleLedger()
	defer closeLedger()
	db.MustExec(`CREATE TABLE orders (product text)`)

	r := chi.NewRouter()
	r.Group(func(r chi.Router) {
		r.Use(chiidem.Middleware(led, chiidem.SingleTenant))
		r.Post("/notes", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "noted") })
	})
	r.Group(func(r chi.Router) {
		r.Use(chiidem.Middleware(led, chiidem.SingleTenant, chiidem.WithTransaction()))
		r.Post("/orders/{product}", func(w http.ResponseWriter, r *http.Request) {
			ctx, product := r.Context(), chi.URLParam(r, "product")
			if _, err := chiidem.Tx(ctx).ExecContext(ctx, `INSERT INTO orders VALUES ($1)`, product); err != nil {
				chiidem.WriteError(w, r, err)
				return
			}
			if product != "tea" {
				http.Error(w, "sold out", http.StatusUnprocessableEntity) // rolls the row back
				return
			}
			fmt.Fprint(w, "ordered")
		})
	})

	printPost(r, "/notes", "key-1", "")
	printPost(r, "/orders/tea", "key-2", "")
	printPost(r, "/orders/tea", "key-2", "")
	printPost(r, "/orders/coffee", "key-3", "")

	var products []string
	if err := db.Select(&products, `SELECT product FROM orders`); err != nil {
		panic(err)
	}
	fmt.Println(products)
	// Output:
	// 200 noted
	// 200 ordered
	// replayed: 200 ordered
	// 422 sold out
	// [tea]
}

func ExampleWithhold() {
	led, _, closeLedger := exampleLedger()
	defer closeLedger()

	r := chi.NewRouter()
	r.Use(middleware.RequestID)
	r.Use(chiidem.Middleware(led, chiidem.SingleTenant))
	r.Post("/tokens", func(w http.ResponseWriter, r *http.Request) {
		chiidem.Withhold(r.Context())
		fmt.Fprint(w, "shown once")
	})

	printPost(r, "/tokens", "key-1", "")
	printPost(r, "/tokens", "key-1", "")
	// Output:
	// 200 shown once
	// 410 {"error":{"type":"conflict_error","code":"idempotency_not_replayable","message":"This request has already run and was answered with status 200, but its response was not kept. Do not retry; look up its result instead.","request_id":"req-1","original_status":200}}
}

func ExampleWriteError() {
	h := middleware.RequestID(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		chiidem.WriteError(w, r, fmt.Errorf("refund: %w", ledger.ErrEntityLocked))
	}))
	printPost(h, "/refunds", "key-1", "")
	// Output:
	// 409 {"error":{"type":"conflict_error","code":"entity_locked","message":"Another action on the same entity is under way. Retry with the same key.","request_id":"req-1"}}
}

// A new Idempotency-Key runs the handler again, but not its action.
func ExampleReceipts() {
	led, _, closeLedger := exampleLedger()
	defer closeLedger()

	r := chi.NewRouter()
	r.Use(chiidem.Middleware(led, chiidem.SingleTenant))
	r.Mount("/receipts", chiidem.Receipts(led, chiidem.SingleTenant))
	r.Post("/orders/{id}/refund", func(w http.ResponseWriter, r *http.Request) {
		refund := ledger.Action{Tenant: chiidem.SingleTenant(r), Key: "refund:" + chi.URLParam(r, "id"), Name: "refund"}
		receipt, err := led.Apply(r.Context(), refund, func(context.Context, *sqlx.Tx) (any, error) { return "refunded", nil })
		if err != nil {
			chiidem.WriteError(w, r, err)
			return
		}
		fmt.Fprint(w, receipt.Disposition)
	})
	printPost(r, "/orders/SO-10884/refund", "key-1", "")
	printPost(r, "/orders/SO-10884/refund", "key-2", "")

	w := httptest.NewRecorder()
	r.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/receipts?disposition=dedup", nil))
	var list struct{ Data []ledger.Receipt }
	if err := json.NewDecoder(w.Body).Decode(&list); err != nil {
		panic(err)
	}
	for _, receipt := range list.Data {
		fmt.Println(receipt.Key, receipt.Disposition, receipt.OK, string(receipt.Result))
	}
	// Output:
	// 200 APPLIED
	// 200 DEDUP
	// refund:SO-10884 DEDUP true "refunded"
}
