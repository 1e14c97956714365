package faults_test

import (
	"testing"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

// freeze stops a child whose attempt has reached point. thaw lets it finish.
func (r *rig) freeze(t *testing.T, op testapp.Op, point testapp.Point) (thaw func() testapp.Answer) {
	t.Helper()
	child := r.spawn(t, shortLease)
	answer := r.sendUntil(t, point, child.URL, child.Halted, op)
	must(t, child.Freeze())
	return func() testapp.Answer {
		must(t, child.Thaw())
		must(t, child.Proceed())
		return answer()
	}
}

func wantRetryInvited(t *testing.T, a testapp.Answer) {
	t.Helper()
	if a.RetryAfter == "" {
		t.Errorf("the stale owner's client should be told to retry: %+v", a)
	}
}

func TestStaleOwnerChangesNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.serve(t)
	for _, c := range []struct {
		mode  testapp.Mode
		point testapp.Point
	}{
		{testapp.Transaction, testapp.Claimed}, {testapp.Transaction, testapp.Returned},
		{testapp.Joined, testapp.Claimed},
		{testapp.Apply, testapp.Claimed}, {testapp.Apply, testapp.Returned},
		{testapp.Reconcile, testapp.Inside}, {testapp.Reconcile, testapp.Acted},
		{testapp.Repeat, testapp.Inside}, {testapp.Repeat, testapp.Acted},
		{testapp.Resolve, testapp.Inside}, {testapp.Resolve, testapp.Acted},
	} {
		op := newOp(c.mode, string(c.point))
		t.Run(op.Key, func(t *testing.T) {
			thaw := r.freeze(t, op, c.point)
			second := r.complete(t, s.url, op)
			if stale := thaw(); c.point == testapp.Inside && c.mode != testapp.Repeat {
				wantCode(t, stale, "not_applied") // the provider has voided its payment
			} else {
				wantRetryInvited(t, stale)
			}
			r.wantOnce(t, s.url, op, second)
		})
	}
}

func TestStaleOwnerInPlainHeaderModeActsButCannotStoreItsResponse(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s, op := r.serve(t), newOp(testapp.Plain, "stale")
	thaw := r.freeze(t, op, testapp.Inside)
	second := r.retry(t, s.url, op, inProgress)
	wantCode(t, thaw(), inProgress)
	r.wantEffects(t, op, 2)
	if again := r.send(t, s.url, op, testapp.Twist{}); !again.Replayed || again.Body != second.Body {
		t.Errorf("got %+v, want a replay of %s", again, second.Body)
	}
}

func TestFrozenApplyKeepsItsActionAndEntity(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.serve(t)
	for _, mode := range []testapp.Mode{testapp.Apply, testapp.Joined} {
		op := newOp(mode, "frozen")
		thaw := r.freeze(t, op, testapp.Acted)
		wantCode(t, r.retry(t, s.url, op, inProgress), locked)
		wantRetryInvited(t, thaw())
		r.wantOnce(t, s.url, op, r.complete(t, s.url, op))
	}
}

func TestFrozenCallLosesItsEntityAndItsLateResultIsRecorded(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s, late, next := r.serve(t), newOp(testapp.Resolve, "late"), newOp(testapp.Apply, "next")
	next.Entity = late.Entity
	thaw := r.freeze(t, late, testapp.Inside)
	r.wantOnce(t, s.url, next, r.retry(t, s.url, next, locked))
	r.awaitUnknown(t, late)
	r.wantEffects(t, late, 0)

	r.wantOnce(t, s.url, late, thaw())
	if got := r.receipts(t, late, ledger.Unknown); len(got) != 1 {
		t.Errorf("UNKNOWN receipts: got %+v, want one", got)
	}
}
