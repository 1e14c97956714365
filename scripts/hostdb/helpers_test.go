package hostdb_test

import (
	"crypto/rand"
	"database/sql"
	"encoding/json"
	"testing"
	"time"

	"github.com/chiidem/idempotency/ledger/localpg"
	"github.com/chiidem/idempotency/migrations"
)

const (
	// patience bounds every wait for something that must happen.
	patience     = 30 * time.Second
	pollInterval = 10 * time.Millisecond
	poolSize     = 16
)

func newKey() string { return rand.Text() }

func open(t *testing.T, driver, dsn string) *sql.DB {
	t.Helper()
	db, err := sql.Open(driver, dsn)
	must(t, err)
	return sized(t, db, poolSize)
}

// openDirect is for a test's own queries, and works behind a pooler too.
func openDirect(t *testing.T, dsn string) *sql.DB {
	t.Helper()
	return open(t, "pgx", dsn+" default_query_exec_mode=simple_protocol")
}

func sized(t *testing.T, db *sql.DB, size int) *sql.DB {
	db.SetMaxOpenConns(size)
	db.SetMaxIdleConns(size)
	t.Cleanup(func() { _ = db.Close() }) // a test may have cut its connections
	return db
}

// ownServer is for roles and settings, which a shared server should not be
// given and a pooler would refuse.
func ownServer(t *testing.T) (dsn string) {
	t.Helper()
	pg, err := localpg.Start(t.Context(), "")
	must(t, err)
	t.Cleanup(func() { must(t, pg.Close()) })
	must(t, migrations.Up(t.Context(), openDirect(t, pg.DSN())))
	return pg.DSN()
}

func run(t *testing.T, db *sql.DB, statement string) {
	t.Helper()
	_, err := db.ExecContext(t.Context(), statement)
	must(t, err)
}

func (h *host) count(t *testing.T, from string) (n int) {
	t.Helper()
	must(t, h.direct.QueryRowContext(t.Context(), `SELECT count(*) FROM `+from).Scan(&n))
	return n
}

func (h *host) wantCount(t *testing.T, want int, from string) {
	t.Helper()
	if got := h.count(t, from); got != want {
		t.Errorf("%d rows in %s, want %d", got, from, want)
	}
}

func decode(t *testing.T, result []byte) (text string) {
	t.Helper()
	must(t, json.Unmarshal(result, &text))
	return text
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(pollInterval) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
