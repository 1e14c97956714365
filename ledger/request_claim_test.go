package ledger_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

func TestAClaimIsRunningThenReplayed(t *testing.T) {
	w := newWorld(t)
	led, req := w.open(), request("k", `{"a":1,"b":2}`)
	c := w.claim(led, req)
	w.wantRefusal(led, req, ledger.ErrInProgress)
	w.wantRefusal(led, request("k", "other"), ledger.ErrConflict)
	w.ok(c.Save(t.Context(), response("first")))
	w.wantReplay(led, request("k", `{"b":2, "a":1.0}`), "first")
	w.wantRefusal(led, request("k", "other"), ledger.ErrConflict)
	c.Release(t.Context())
	w.wantReplay(led, req, "first")
}

func TestBodiesOfEverySizeAreReplayed(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	for _, size := range []int{0, 1, 65536, 65537, 3 << 20} {
		req, body := request(fmt.Sprint(size), ""), strings.Repeat("\x00\xff'\\", size/4+1)[:size]
		w.store(led, req, body)
		w.wantReplay(led, req, body)
	}
}

func TestOneOfManyClaimsWins(t *testing.T) {
	w := newWorld(t)
	instances, req := []*ledger.Ledger{w.open(), w.open()}, request("k", "")
	race := func(state string, takeover bool) {
		var won atomic.Int32
		together(200, func(i int) {
			if i%50 == 0 {
				if _, err := instances[0].Sweep(t.Context()); err != nil {
					t.Error(err)
				}
			}
			c, _, err := instances[i%2].Claim(t.Context(), req)
			if c != nil && c.Takeover() == takeover {
				won.Add(1)
			} else if !errors.Is(err, ledger.ErrInProgress) {
				t.Errorf("%s key: %v", state, err)
			}
		})
		if won.Load() != 1 {
			t.Fatalf("%d claims on a key that is %s", won.Load(), state)
		}
	}
	race("new", false)
	w.lapse()
	race("lapsed", true)
	w.db.MustExec(`UPDATE chiidem_requests SET status = 200, body = '', expires_at = 'epoch'`)
	race("expired", false)
}

func TestAStaleOwnerChangesNothing(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	for name, finish := range map[string]func(*ledger.Claim){
		"saves":    func(c *ledger.Claim) { w.is(c.Save(t.Context(), response("stale")), ledger.ErrInProgress) },
		"releases": func(c *ledger.Claim) { c.Release(t.Context()) },
		"commits": func(c *ledger.Claim) {
			w.is(led.Transact(t.Context(), func(ctx context.Context, tx *sqlx.Tx) error {
				_, err := insert(ctx, tx)
				_ = c.SaveTx(ctx, new(response("stale"))) // ignoring this must not let it commit
				return err
			}), ledger.ErrInProgress)
		},
	} {
		req := request(name, "")
		stale := w.claim(led, req)
		w.lapse()
		fresh := w.claim(led, req)
		finish(stale)
		w.wantRefusal(led, req, ledger.ErrInProgress)
		w.ok(fresh.Save(t.Context(), response("fresh")))
		finish(stale)
		w.wantReplay(led, req, "fresh")
	}
	w.wantRows("effects", 0)
}

func TestATransactionCannotSaveAClaimThatIsGone(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	c := w.claim(led, request("k", ""))
	w.db.MustExec(`DELETE FROM chiidem_requests`)
	w.is(led.Transact(t.Context(), func(ctx context.Context, _ *sqlx.Tx) error {
		return c.SaveTx(ctx, new(response("stale")))
	}), ledger.ErrInProgress)
	w.wantRows("chiidem_requests", 0)
}

func TestASlowOwnerKeepsItsClaim(t *testing.T) {
	w := newWorld(t)
	led, req := w.open(ledger.WithLease(1500*time.Millisecond)), request("k", "")
	req.TTL = time.Millisecond // not even its expiry takes a live claim
	c := w.claim(led, req)
	w.until("three leases have passed", func() bool {
		w.wantRefusal(led, req, ledger.ErrInProgress)
		_, err := led.Sweep(t.Context())
		w.ok(err)
		time.Sleep(50 * time.Millisecond)
		return w.count(`chiidem_requests WHERE created_at < now() - interval '4.5s'`) == 1
	})
	w.ok(c.Save(t.Context(), response("")))
}

func TestAnOwnerHearsThatItsClaimWasTaken(t *testing.T) {
	w := newWorld(t)
	ctx, cancel := w.claim(w.open(ledger.WithLease(300*time.Millisecond)), request("k", "")).Context(t.Context())
	defer cancel(nil)
	w.db.MustExec(`UPDATE chiidem_requests SET owner = '01234567-0000-0000-0000-000000000000'`)
	w.until("the context ends", func() bool { return ctx.Err() != nil })
}

func TestAFailedTakeoverIsNotForgotten(t *testing.T) {
	w := newWorld(t)
	led, req := w.open(), request("k", "")
	w.claim(led, req).Release(t.Context())
	if w.claim(led, req).Takeover() {
		t.Fatal("a released key counts as taken over")
	}
	w.lapse()
	w.claim(led, req).Release(t.Context())
	if !w.claim(led, req).Takeover() {
		t.Fatal("the third run is not told of the first")
	}
}

func TestAHeldKeyWaitsForTheOperator(t *testing.T) {
	w := newWorld(t)
	led, req := w.open(), request("k", "")
	req.Hold = true
	done := req
	done.Scope = "POST /other"
	w.store(led, done, "kept")
	w.claim(led, req)
	release := func(want int) {
		if n, err := led.ReleaseKey(t.Context(), "acme", "k"); n != want || err != nil {
			t.Fatalf("released %d, %v; want %d", n, err, want)
		}
	}
	release(0)
	w.lapse()
	w.wantRefusal(led, req, ledger.ErrOutcomeUnknown)
	records, err := led.Inspect(t.Context(), "acme", "k")
	w.ok(err)
	if r := records.Requests; len(r) != 2 || r[0].State != ledger.StateDone || r[0].BodyBytes != 4 || r[1].State != ledger.StateUnknown {
		t.Fatalf("records: %+v", records)
	}
	release(1)
	w.claim(led, req)
	w.wantReplay(led, done, "kept")
}

func TestATTLOfAnyLengthIsKeptToTheMicrosecond(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	for _, ttl := range []time.Duration{time.Microsecond, 61500 * time.Millisecond, 24 * time.Hour, math.MaxInt64} {
		req := request(ttl.String(), "")
		req.TTL = ttl
		w.claim(led, req)
		w.wantRows(fmt.Sprintf(`chiidem_requests WHERE idempotency_key = '%s'
			AND extract(epoch FROM expires_at - created_at) * 1000000 = %d`, req.Key, ttl.Microseconds()), 1)
	}
}

func TestCallersNeverMix(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	for _, parts := range [][3]string{{"a:b", "c", "s"}, {"a", "b:c", "s"}, {"a", "b", ":cs"}, {"ab", "c", "s"}, {"a", "bc", "s"}} {
		req := request(parts[1], "")
		req.Tenant, req.Scope = parts[0], parts[2]
		w.claim(led, req)
	}
}

func TestAReplayWritesNothing(t *testing.T) {
	w := newWorld(t)
	led, req := w.open(), request("k", "")
	w.store(led, req, "first")
	version := func() (v string) {
		w.ok(w.db.Get(&v, `SELECT r::text FROM chiidem_requests r`))
		return v
	}
	before := version()
	// Any write to the row would wait for this lock.
	w.lock(`SELECT FROM chiidem_requests WHERE tenant = 'acme' FOR UPDATE`)
	w.wantReplay(led, req, "first")
	if after := version(); after != before {
		t.Fatalf("the row went from %s to %s", before, after)
	}
}
