package chiidem_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"regexp"

	"github.com/go-chi/chi/v5"
	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/localpg"
	"github.com/chiidem/idempotency/migrations"
)

func ExampleReceiptsPage() {
	ctx := context.Background()
	pg, err := localpg.Start(ctx, "")
	if err != nil {
		log.Panic(err)
	}
	defer pg.Close()
	db := sqlx.MustOpen("postgres", pg.DSN())
	defer db.Close()
	if err := migrations.Up(ctx, db.DB); err != nil {
		log.Panic(err)
	}
	led, err := ledger.Open(ctx, db)
	if err != nil {
		log.Panic(err)
	}
	defer led.Close()

	for range 3 {
		refund := ledger.Action{Tenant: "global", Key: "refund:SO-10884"}
		if _, err := led.Apply(ctx, refund, func(context.Context, *sqlx.Tx) (any, error) { return nil, nil }); err != nil {
			log.Panic(err)
		}
	}

	r := chi.NewRouter() // with your login in front
	r.Mount("/admin/receipts", chiidem.ReceiptsPage(led, chiidem.SingleTenant))

	w := httptest.NewRecorder()
	r.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/admin/receipts?idempotency_key=refund:SO-10884", nil))
	fmt.Println(regexp.MustCompile(`<h2.*>(.*)</h2>`).FindStringSubmatch(w.Body.String())[1])
	// Output: Applied once, deduplicated 2 times
}
