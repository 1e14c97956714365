package hostdb_test

import (
	"cmp"
	"os"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/chiidem/idempotency/ledger/ledgertest"
)

var driverName = cmp.Or(os.Getenv("TEST_DATABASE_DRIVER"), "postgres")

func TestPgxWorksInEveryQueryMode(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"cache_statement", "cache_describe", "describe_exec", "exec", "simple_protocol"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			dsn := ledgertest.DSN(t)
			h := newHost(t, dsn, open(t, "pgx", dsn+" default_query_exec_mode="+mode))
			h.exercise(t, "alone")
			h.crowd(t, 16, routes...)
		})
	}
}

// Such a database keeps no idle connection, and does not show the pool's limit.
func TestPgxWorksOnItsOwnPool(t *testing.T) {
	t.Parallel()
	dsn := ledgertest.DSN(t)
	pool, err := pgxpool.New(t.Context(), dsn+" pool_max_conns=4")
	must(t, err)
	t.Cleanup(pool.Close)
	db := stdlib.OpenDBFromPool(pool)
	t.Cleanup(func() { must(t, db.Close()) })
	h := newHost(t, dsn, db)
	h.exercise(t, "alone")
	h.crowd(t, 16, routes...)
	must(t, h.led.Close())
	eventually(t, "the pool has its connections back", func() bool { return pool.Stat().AcquiredConns() == 0 })
}
