package interop_test

import (
	"database/sql"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	_ "github.com/jackc/pgx/v5/stdlib"
	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/ledgertest"
)

var drivers = []string{"postgres", "pgx"}

// openShop returns a ledger on a new database that has a table of orders.
func openShop(t *testing.T, driver string, open func(driver, dsn string) (*sql.DB, error)) (*ledger.Ledger, *sqlx.DB) {
	t.Helper()
	pool, err := open(driver, ledgertest.DSN(t))
	must(t, err)
	db := sqlx.NewDb(pool, driver)
	db.SetMaxOpenConns(16)
	t.Cleanup(func() { db.Close() })
	db.MustExec(`CREATE TABLE orders (id bigserial PRIMARY KEY, item text NOT NULL)`)
	led, err := ledger.Open(t.Context(), db, ledger.WithTimeout(time.Minute))
	must(t, err)
	t.Cleanup(func() { led.Close() })
	return led, db
}

// items lists the orders that are committed.
func items(t *testing.T, db *sqlx.DB) (all string) {
	t.Helper()
	must(t, db.Get(&all, `SELECT coalesce(string_agg(item, ' ' ORDER BY id), '') FROM orders`))
	return all
}

func post(h http.Handler, path, key string) *httptest.ResponseRecorder {
	r, w := httptest.NewRequest(http.MethodPost, path, strings.NewReader("{}")), httptest.NewRecorder()
	r.Header.Set("Idempotency-Key", key)
	h.ServeHTTP(w, r)
	return w
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
