package migrations_test

import (
	"cmp"
	"context"
	"database/sql"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/chiidem/idempotency/ledger/ledgertest"
	"github.com/chiidem/idempotency/ledger/localpg"
	"github.com/chiidem/idempotency/migrations"
)

// open returns a pool of one, so that every test shows that one is enough.
func open(t *testing.T, dsn string) *sql.DB {
	t.Helper()
	return openWith(t, cmp.Or(os.Getenv("TEST_DATABASE_DRIVER"), "postgres"), dsn)
}

func openWith(t *testing.T, driver, dsn string) *sql.DB {
	t.Helper()
	db, err := sql.Open(driver, dsn)
	must(t, err)
	db.SetMaxOpenConns(1)
	t.Cleanup(func() { db.Close() })
	return db
}

// emptyDSN names a database that was never migrated.
func emptyDSN(t *testing.T) string {
	t.Helper()
	dsn := ledgertest.DSN(t)
	db := open(t, dsn)
	for current, _ := status(t, db); current > 0; current, _ = status(t, db) {
		must(t, migrations.Down(t.Context(), db))
	}
	run(t, db, `DROP TABLE chiidem_goose_version`)
	return dsn
}

// ownServer is for tests of roles and session settings, which a shared server
// should not be given and a pooler would refuse.
func ownServer(t *testing.T) string {
	t.Helper()
	pg, err := localpg.Start(t.Context(), "")
	must(t, err)
	t.Cleanup(func() { must(t, pg.Close()) })
	return pg.DSN()
}

// together calls fn from four instances at once.
func together(t *testing.T, dsn string, fn func(context.Context, *sql.DB) error) {
	t.Helper()
	var wg sync.WaitGroup
	start := make(chan struct{})
	for range 4 {
		db := open(t, dsn)
		must(t, db.PingContext(t.Context()))
		wg.Go(func() {
			<-start
			if err := fn(t.Context(), db); err != nil {
				t.Error(err)
			}
		})
	}
	close(start)
	wg.Wait()
}

func status(t *testing.T, db *sql.DB) (current, latest int64) {
	t.Helper()
	current, latest, err := migrations.Status(t.Context(), db)
	must(t, err)
	return current, latest
}

func wantCurrent(t *testing.T, db *sql.DB) {
	t.Helper()
	if current, latest := status(t, db); current != latest || latest < 1 {
		t.Errorf("version = %d, latest = %d", current, latest)
	}
}

func wantCount(t *testing.T, db *sql.DB, want int64, from string) {
	t.Helper()
	if got := count(t, db, from); got != want {
		t.Errorf("%d rows in %s, want %d", got, from, want)
	}
}

func count(t *testing.T, db *sql.DB, from string) (n int64) {
	t.Helper()
	must(t, db.QueryRowContext(t.Context(), `SELECT count(*) FROM `+from).Scan(&n))
	return n
}

func run(t *testing.T, db *sql.DB, statement string) {
	t.Helper()
	_, err := db.ExecContext(t.Context(), statement)
	must(t, err)
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("error = %v, want one with %q", err, text)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
