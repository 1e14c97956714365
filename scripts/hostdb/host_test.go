package hostdb_test

import (
	"context"
	"database/sql"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/go-chi/chi/v5"
	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

const tenant = "acme"

var routes = []string{"/plain", "/transaction", "/joined", "/apply", "/call"}

// host is a service with a route for each way to use the library. Its own
// statements have no arguments, so they work on any driver behind any pooler.
type host struct {
	http.Handler
	led *ledger.Ledger
	// direct goes round whatever the test has put between host and database.
	direct *sql.DB
	// setting is a statement that each of the handlers' transactions starts with.
	setting string
	// retries says whether a client tries again after a 503.
	retries bool
	runs    atomic.Int64
}

// newHost starts a host on db, which leads to the database that dsn names.
func newHost(t *testing.T, dsn string, db *sql.DB, options ...ledger.Option) *host {
	t.Helper()
	h := &host{direct: openDirect(t, dsn)}
	run(t, h.direct, `CREATE TABLE orders ()`)
	var err error
	h.led, err = ledger.Open(t.Context(), sqlx.NewDb(db, driverName), append([]ledger.Option{
		ledger.WithTimeout(patience), ledger.WithLease(10 * patience), ledger.WithSweepInterval(0),
		ledger.WithLogger(slog.New(slog.NewTextHandler(t.Output(), nil))),
	}, options...)...)
	must(t, err)
	t.Cleanup(func() { must(t, h.led.Close()) })

	tenantOf := func(*http.Request) string { return tenant }
	r := chi.NewRouter()
	plain := r.With(chiidem.Middleware(h.led, tenantOf))
	transactional := r.With(chiidem.Middleware(h.led, tenantOf, chiidem.WithTransaction()))
	plain.Post("/plain", h.echoAfter(func(context.Context) error { return nil }))
	plain.Post("/apply", h.echoAfter(func(ctx context.Context) error { return h.apply(ctx, chiidem.Key(ctx)) }))
	plain.Post("/call", h.echoAfter(func(ctx context.Context) error {
		_, err := h.led.Call(ctx, action(chiidem.Key(ctx)), func(context.Context, ledger.Attempt) (any, error) {
			return resultOf(chiidem.Key(ctx)), nil
		})
		return err
	}))
	transactional.Post("/transaction", h.echoAfter(func(ctx context.Context) error { return h.order(ctx, chiidem.Tx(ctx)) }))
	transactional.Post("/joined", h.echoAfter(func(ctx context.Context) error {
		if err := h.order(ctx, chiidem.Tx(ctx)); err != nil {
			return err
		}
		if err := h.apply(ctx, chiidem.Key(ctx)); err != nil {
			return err
		}
		// Under the handler's setting still, and not under one of the ledger's.
		_, err := chiidem.Tx(ctx).ExecContext(ctx, insertOrder)
		return err
	}))
	h.Handler = r
	return h
}

// echoAfter answers with the body that the request asks for, and a header that tells runs apart.
func (h *host) echoAfter(work func(context.Context) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if err := work(r.Context()); err != nil {
			chiidem.WriteError(w, r, err)
			return
		}
		w.Header().Set("Run", fmt.Sprint(h.runs.Add(1)))
		w.WriteHeader(http.StatusCreated)
		_, _ = io.Copy(w, r.Context().Value(bodyKey{}).(io.Reader)) // the client compares
	}
}

// bodyKey carries the response that a request asks for, which may be larger than a request can be.
type bodyKey struct{}

const (
	insertOrder = `INSERT INTO orders DEFAULT VALUES`
	// ordersEach is how many orders one request to each route leaves in all.
	ordersEach = 5
)

func (h *host) order(ctx context.Context, tx *sqlx.Tx) error {
	_, err := tx.ExecContext(ctx, h.setting+";"+insertOrder)
	return err
}

func (h *host) apply(ctx context.Context, key string) error {
	_, err := h.led.Apply(ctx, action(key), func(ctx context.Context, tx *sqlx.Tx) (any, error) {
		return resultOf(key), h.order(ctx, tx)
	})
	return err
}

func action(key string) ledger.Action { return ledger.Action{Tenant: tenant, Key: key, Name: "order"} }

func resultOf(key string) string { return "result of " + key }

func (h *host) post(ctx context.Context, route, key, response string) *httptest.ResponseRecorder {
	ctx, cancel := context.WithTimeout(context.WithValue(ctx, bodyKey{}, strings.NewReader(response)), patience)
	defer cancel()
	r := httptest.NewRequestWithContext(ctx, http.MethodPost, route, strings.NewReader("{}"))
	r.Header.Set("Idempotency-Key", key)
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	return w
}
