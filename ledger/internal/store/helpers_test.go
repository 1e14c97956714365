// These tests put a row into the state that a lost race leaves, and then run one
// statement. scripts/mutants shows that each predicate needs its test.
package store_test

import (
	"database/sql"
	"errors"
	"testing"
	"time"

	"github.com/google/uuid"
	_ "github.com/jackc/pgx/v5/stdlib" // for TEST_DATABASE_DRIVER=pgx
	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger/internal/pg"
	"github.com/chiidem/idempotency/ledger/internal/store"
	"github.com/chiidem/idempotency/ledger/ledgertest"
)

// patience is for waits that must not run out, however loaded the machine.
const patience = time.Minute

// Times that have come, and that will not.
const past, future = "'2000-01-01Z'", "'2200-01-01Z'"

// world is a store on a database of its own.
type world struct {
	*testing.T
	store store.Store
	bulk  store.Bulk
	pool  *pg.Pool
	db    *sqlx.DB
}

func newWorld(t *testing.T) *world {
	t.Helper()
	t.Parallel()
	w := &world{T: t, db: ledgertest.DB(t)}
	var err error
	w.pool, err = pg.Open(t.Context(), w.db, pg.Config{Timeout: patience, LongOutage: patience, Observe: func(string, int, time.Duration, error) {}})
	w.ok(err)
	w.store = store.New(w.pool)
	schema, err := w.store.Schema(t.Context())
	w.ok(err)
	w.pool.Start(t.Context(), schema.Server())
	t.Cleanup(w.pool.Close)
	w.bulk = store.NewBulk(w.pool, schema)
	return w
}

func (w *world) ok(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

// finds checks whether the statement that returned err found its row.
func (w *world) finds(what string, want bool, err error) {
	w.Helper()
	if err != nil && !errors.Is(err, sql.ErrNoRows) {
		w.Fatalf("%s: %v", what, err)
	}
	same(w, what+" finds its row", err == nil, want)
}

func same[T comparable](w *world, what string, got, want T) {
	w.Helper()
	if got != want {
		w.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func (w *world) count(from string) (n int) {
	w.Helper()
	w.ok(w.db.Get(&n, "SELECT count(*) FROM "+from))
	return n
}

// set changes the row of a key, unless there is nothing to set.
func (w *world) set(table, key, assignments string) {
	if assignments != "" {
		w.db.MustExec("UPDATE " + table + " SET " + assignments + " WHERE tenant = 'acme' AND idempotency_key = '" + key + "'")
	}
}

// inTx runs work in a transaction, and commits it unless work fails.
func (w *world) inTx(work func(store.Store) error) error {
	tx, err := w.pool.Begin(w.Context(), false)
	if err != nil {
		return err
	}
	err = work(store.In(tx))
	return errors.Join(err, tx.End(err == nil))
}

// another is an assignment that gives a row to some other owner.
func another() string { return "owner = '" + uuid.NewString() + "'" }

func errOf[T any](_ T, err error) error { return err }

// untilAStatementWaits returns once one is held up by another transaction. On
// Citus that happens on a worker, which only its own view shows.
func (w *world) untilAStatementWaits() {
	waiting := "pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
	if w.count("pg_extension WHERE extname = 'citus'") > 0 {
		waiting = "citus_lock_waits WHERE strpos(blocked_statement, current_schema) > 0"
	}
	for deadline := time.Now().Add(patience); w.count(waiting) == 0; time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			w.Fatal("no statement waits")
		}
	}
}
