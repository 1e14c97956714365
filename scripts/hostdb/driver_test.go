package hostdb_test

import (
	"cmp"
	"context"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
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

// lateTuning holds back the answer to the ledger's settings until it gives up on
// it, as a process does that is frozen just then.
type lateTuning struct{ held atomic.Bool }

func (l *lateTuning) TraceQueryStart(ctx context.Context, _ *pgx.Conn, query pgx.TraceQueryStartData) context.Context {
	return context.WithValue(ctx, l, strings.Contains(query.SQL, "chiidem:tune"))
}

func (l *lateTuning) TraceQueryEnd(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryEndData) {
	if ctx.Value(l) == true && !l.held.Swap(true) {
		<-ctx.Done()
	}
}

func TestASessionThatWasGivenUpLeavesNoSettingInPgxsPool(t *testing.T) {
	t.Parallel()
	config, err := pgxpool.ParseConfig(ownServer(t) + " pool_max_conns=4")
	must(t, err)
	late := new(lateTuning)
	config.ConnConfig.Tracer = late
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	must(t, err)
	t.Cleanup(pool.Close)
	db := stdlib.OpenDBFromPool(pool)
	t.Cleanup(func() { must(t, db.Close()) })
	led, err := ledger.Open(t.Context(), sqlx.NewDb(db, "pgx"), ledger.WithTimeout(2*time.Second), ledger.WithSweepInterval(0))
	must(t, err)
	must(t, led.Close())
	if !late.held.Load() {
		t.Fatal("no session was tuned")
	}
	eventually(t, "the pool has its connections back", func() bool { return pool.Stat().AcquiredConns() == 0 })
	for range config.MaxConns {
		tx, err := db.BeginTx(t.Context(), nil)
		must(t, err)
		t.Cleanup(func() { _ = tx.Rollback() })
		var wait string
		must(t, tx.QueryRow("SHOW lock_timeout").Scan(&wait))
		if wait != "0" {
			t.Errorf("the host got a connection whose lock_timeout is %s", wait)
		}
	}
}
