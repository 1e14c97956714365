package hostdb_test

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chiidem/idempotency/ledger/ledgertest"
)

// flood keeps clients sending new keys until stop, and fails the test if one is refused.
func (h *host) flood(t *testing.T, clients int) (answered *atomic.Int64, stop func()) {
	var wg sync.WaitGroup
	var stopped atomic.Bool
	answered = new(atomic.Int64)
	for range clients {
		wg.Go(func() {
			for !stopped.Load() {
				if err := h.once(context.Background(), "/plain", newKey(), "{}"); err != nil {
					t.Error(err)
					return
				}
				answered.Add(1)
			}
		})
	}
	stop = func() {
		stopped.Store(true)
		wg.Wait()
	}
	t.Cleanup(stop)
	return answered, stop
}

func awaitMore(t *testing.T, answered *atomic.Int64, n int64) {
	t.Helper()
	n += answered.Load()
	eventually(t, "requests are answered", func() bool { return answered.Load() >= n })
}

func TestRotatedCredentialsFailNoRequest(t *testing.T) {
	t.Parallel()
	for name, clients := range map[string]int{"idle": 0, "busy": 4} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dsn := ownServer(t)
			run(t, openDirect(t, dsn), `CREATE ROLE app; CREATE ROLE earlier LOGIN IN ROLE app; CREATE ROLE later LOGIN IN ROLE app;
				GRANT ALL ON ALL TABLES IN SCHEMA public TO app; ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO app`)
			db, w := openWrapped(t, dsn+" user=earlier", poolSize)
			db.SetConnMaxLifetime(500 * time.Millisecond)
			h := newHost(t, dsn, db)
			must(t, h.once(t.Context(), "/plain", newKey(), "{}"))
			answered, stop := h.flood(t, clients)

			w.locked(func() { w.dsn = dsn + " user=later" })
			eventually(t, "the old role's connections have ended", func() bool {
				return h.count(t, `pg_stat_activity WHERE usename = 'earlier'`) == 0
			})
			run(t, h.direct, `ALTER ROLE earlier NOLOGIN; REVOKE app FROM earlier`)
			awaitMore(t, answered, 10*int64(clients))
			stop()
			h.exercise(t, "after")
		})
	}
}

// A far database tempts the ledger to use every connection that is idle.
func TestHandlersKeepTheirShareOfThePoolWhenTheDatabaseIsFar(t *testing.T) {
	t.Parallel()
	for size, handlers := range map[int]int{4: 3, 16: 14} {
		t.Run(fmt.Sprint("pool of ", size), func(t *testing.T) {
			t.Parallel()
			dsn := ledgertest.DSN(t)
			proxy := startProxy(t, dsn)
			proxy.Delay(far)
			db, w := openWrapped(t, proxy.DSN(), size)
			h := newHost(t, dsn, db)
			answered, _ := h.flood(t, 32)
			awaitMore(t, answered, 200)

			ctx, cancel := context.WithTimeout(t.Context(), patience)
			defer cancel()
			for i := range handlers {
				held, err := db.Conn(ctx)
				if err != nil {
					t.Fatalf("handlers got %d connections, want %d: %v", i, handlers, err)
				}
				defer held.Close()
			}
			awaitMore(t, answered, 200)
			w.locked(func() {
				if w.mostOpen > size {
					t.Errorf("%d connections were open at once", w.mostOpen)
				}
			})
		})
	}
}
