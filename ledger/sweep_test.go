package ledger_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chiidem/idempotency/ledger"
)

func (w *world) addExpired(tenant string, n int) {
	w.db.MustExec(fmt.Sprintf(`
		INSERT INTO chiidem_requests (tenant, id, owner, raw_digest, canonical_digest, idempotency_key, route, request_id,
			created_at, expires_at, lease_until, status)
		SELECT '%[1]s', sha256(('%[1]s' || n)::bytea), md5(n::text)::uuid, '', '', n::text, '', '', 'epoch', 'epoch', 'epoch', 200
		FROM generate_series(1, %[2]d) n`, tenant, n))
}

func TestTheSweepGetsPastALockedRowInSeparateCommits(t *testing.T) {
	w := newWorld(t)
	var steps atomic.Int32
	led := w.open(ledger.WithObserver(func(_ context.Context, e ledger.Event) {
		if e.Kind == ledger.EventSweep {
			steps.Add(1)
		}
	}))
	w.addExpired("acme", 3000)
	w.store(led, request("fresh", ""), "")
	w.gets(ledger.Applied, nil)(led.Apply(t.Context(), action("k", ""), insert))
	w.db.MustExec(`INSERT INTO chiidem_leases (tenant, owner, lease_until) VALUES ('acme', md5('')::uuid, 'epoch')`)
	w.lock(`SELECT FROM chiidem_requests WHERE tenant = 'acme' AND idempotency_key = '1' FOR UPDATE`)

	if n, err := led.Sweep(t.Context()); n != 2999 || err != nil || steps.Load() < 3 {
		t.Fatalf("swept %d in %d steps, %v", n, steps.Load(), err)
	}
	w.wantRows("chiidem_requests", 2)
	w.wantRows("chiidem_leases", 0)
	w.gets(ledger.Dedup, nil)(led.Apply(t.Context(), action("k", ""), insert))
}

func TestAnOpenLedgerSweepsByItself(t *testing.T) {
	w := newWorld(t)
	w.addExpired("acme", 10)
	w.open(ledger.WithSweepInterval(10 * time.Millisecond))
	w.until("the table is empty", func() bool { return w.count("chiidem_requests") == 0 })
}

func TestAnExpiredKeyIsAbsentBeforeAnySweep(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	w.store(led, request("k", "first"), "")
	w.db.MustExec(`UPDATE chiidem_requests SET expires_at = 'epoch'`)
	w.store(led, request("k", "second"), "new")
	w.wantReplay(led, request("k", "second"), "new")
}

func TestPurgeTakesOneTenantsIdleRequests(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	w.addExpired("acme", 1200)
	w.addExpired("other", 5)
	w.store(led, request("done", ""), "")
	running := w.claim(led, request("running", ""))
	if n, err := led.Purge(t.Context(), "acme"); n != 1201 || err != nil {
		t.Fatalf("purged %d, %v", n, err)
	}
	w.wantRows("chiidem_requests WHERE tenant = 'other'", 5)
	w.ok(running.Save(t.Context(), response("")))
	w.claim(led, request("done", ""))
}
