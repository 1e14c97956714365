package faults_test

import (
	"slices"
	"testing"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

var points = []testapp.Point{testapp.Claimed, testapp.Inside, testapp.Acted, testapp.Returned, testapp.Stored}

// killAtEveryPoint kills one child for each mode and point. Then it starts
// another, and hands check its URL with each operation that was cut short.
func killAtEveryPoint(t *testing.T, r *rig, modes []testapp.Mode, check func(*testing.T, string, testapp.Op, testapp.Point)) {
	for _, mode := range modes {
		for _, point := range points {
			r.crash(t, newOp(mode, string(point)), point, shortLease)
		}
	}
	restarted := r.spawn(t, patience)
	for _, mode := range modes {
		for _, point := range points {
			op := newOp(mode, string(point))
			t.Run(op.Key, func(t *testing.T) { check(t, restarted.URL, op, point) })
		}
	}
}

// effectsAt is 1 from the point first on, and 0 before it.
func effectsAt(point, first testapp.Point) int {
	if slices.Index(points, point) >= slices.Index(points, first) {
		return 1
	}
	return 0
}

func TestKilledTransactionHasExactlyOneEffect(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	killAtEveryPoint(t, r, transactional, func(t *testing.T, url string, op testapp.Op, point testapp.Point) {
		commit := testapp.Stored
		if op.Mode == testapp.Apply {
			commit = testapp.Returned
		}
		committed := effectsAt(point, commit)
		r.wantEffects(t, op, committed)
		if got := r.receipts(t, op, ledger.Applied); op.Mode.IsAction() && len(got) != committed {
			t.Fatalf("%d APPLIED receipts for %d effects", len(got), committed)
		}
		a := r.retry(t, url, op, inProgress, locked)
		r.wantOnce(t, url, op, a)
		if stored := point == testapp.Stored; a.Replayed != stored || a.Takeover == stored {
			t.Errorf("the retry should be a replay after the commit and a takeover before it: %+v", a)
		}
	})
}

func TestKilledCallIsUnknownUntilSettled(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	killAtEveryPoint(t, r, calls, func(t *testing.T, url string, op testapp.Op, point testapp.Point) {
		paid := effectsAt(point, testapp.Acted)
		r.wantEffects(t, op, paid)
		unknowns := 0
		if point == testapp.Inside || point == testapp.Acted {
			unknowns = 1
			action := r.awaitUnknown(t, op) // though nobody has proposed it again
			if op.Mode == testapp.Resolve {
				wantCode(t, r.retry(t, url, op, inProgress), unknown)
				r.wantEffects(t, op, paid)
				must(t, r.provider.Settle(t.Context(), r.led, action))
			}
		}
		r.wantOnce(t, url, op, r.retry(t, url, op, inProgress))
		if got := r.receipts(t, op, ledger.Unknown); len(got) != unknowns {
			t.Errorf("UNKNOWN receipts: got %+v, want %d", got, unknowns)
		}
	})
}

func TestPlainHeaderModeRepeatsAnEffectWhoseResponseWasNotStored(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	killAtEveryPoint(t, r, []testapp.Mode{testapp.Plain}, func(t *testing.T, url string, op testapp.Op, point testapp.Point) {
		a := r.retry(t, url, op, inProgress)
		if a.Takeover == (point == testapp.Stored) {
			t.Errorf("a handler that runs again must be told so: %+v", a)
		}
		if point == testapp.Returned {
			r.wantEffects(t, op, 2)
		} else {
			r.wantOnce(t, url, op, a)
		}
	})
}

func TestHoldAfterCrashRunsNothingUntilTheKeyIsReleased(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	killAtEveryPoint(t, r, []testapp.Mode{testapp.Held}, func(t *testing.T, url string, op testapp.Op, point testapp.Point) {
		if point != testapp.Stored {
			wantCode(t, r.retry(t, url, op, inProgress), unknown)
			wantCode(t, r.send(t, url, op, testapp.Twist{}), unknown)
			if len(r.wantEffects(t, op, effectsAt(point, testapp.Returned))) == 1 {
				return // an operator who finds the effect leaves the key held
			}
			if released, err := r.led.ReleaseKey(t.Context(), op.Tenant, op.Key); released != 1 || err != nil {
				t.Fatalf("ReleaseKey: %d, %v", released, err)
			}
		}
		r.wantOnce(t, url, op, r.send(t, url, op, testapp.Twist{}))
	})
}

func TestDeadOwnerKeepsKeyAndEntityForItsLease(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	op := newOp(testapp.Reconcile, "dead")
	r.crash(t, op, testapp.Acted, 10*patience)
	s := r.serve(t)
	wantCode(t, r.send(t, s.url, op, testapp.Twist{}), inProgress)
	next := newOp(testapp.Apply, "next")
	next.Entity = op.Entity
	wantCode(t, r.send(t, s.url, next, testapp.Twist{}), locked)
	if action, listed := r.unknown(t, op); listed {
		t.Errorf("unknown while its lease lasts: %+v", action)
	}
}

func TestDeadHolderFreesItsEntity(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.serve(t)
	for _, holder := range []testapp.Mode{testapp.Apply, testapp.Joined, testapp.Resolve} {
		for _, waiter := range []testapp.Mode{testapp.Apply, testapp.Resolve} {
			t.Run(string(waiter+" after "+holder), func(t *testing.T) {
				first, next := newOp(holder, "before "+string(waiter)), newOp(waiter, "after "+string(holder))
				next.Entity = first.Entity
				lease := 10 * patience // a transaction's locks must not wait for it
				if holder.IsCall() {
					lease = 4 * shortLease
				}
				child := r.spawn(t, lease)
				r.sendUntil(t, testapp.Inside, child.URL, child.Halted, first)
				wantCode(t, r.send(t, s.url, next, testapp.Twist{}), locked)
				must(t, child.Kill())
				r.wantOnce(t, s.url, next, r.retry(t, s.url, next, locked))
				if _, listed := r.unknown(t, first); listed != holder.IsCall() {
					t.Errorf("the holder's action is unknown: %v", listed)
				}
			})
		}
	}
}
