package faults_test

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/scripts/internal/faultproxy"
	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

// A story is the attempts that come before an operation's last one.
type story struct {
	name    string
	mode    testapp.Mode
	padding int
	// orphaned starts the story with a claim whose owner has died.
	orphaned bool
	before   []testapp.Failure
	// sends names statements of the ledger's that the story must get to lose.
	sends string
}

var stories = []story{
	{name: "large", mode: testapp.Transaction, padding: 100_000, sends: "requests_claim requests_fetch"},
	{name: "taken over", mode: testapp.Transaction, orphaned: true, before: declined, sends: "requests_take_over requests_disown"},
	{name: "failed", mode: testapp.Apply, before: declined, sends: "receipts_dedup receipts_insert requests_release requests_save"},
	{name: "failed", mode: testapp.Joined, before: declined, sends: "receipts_insert"},
	{name: "declined", mode: testapp.Resolve, before: declined, sends: "actions_intend actions_fail actions_succeed"},
	{name: "unsent", mode: testapp.Reconcile, before: []testapp.Failure{testapp.Unsent}, sends: "actions_seize actions_fail"},
	{name: "unheard", mode: testapp.Reconcile, before: []testapp.Failure{testapp.Unheard, testapp.Unasked}, sends: "actions_undo"},
	{name: "unheard", mode: testapp.Repeat, before: []testapp.Failure{testapp.Unheard}, sends: "actions_seize actions_succeed"},
}

var declined = []testapp.Failure{testapp.Declined}

func (r *rig) tell(t *testing.T, url string, st story, op testapp.Op) {
	t.Helper()
	for _, failure := range st.before {
		if a := r.send(t, url, op, testapp.Twist{Fail: failure}); !a.InvitesRetry() && a.Code != testapp.OK {
			t.Fatalf("%s: %+v", op.Key, a)
		}
	}
	r.wantOnce(t, url, op, r.complete(t, url, op))
}

// Each story is told again and again, losing the reply to its first statement,
// then to its second, and so on to its last. That covers BEGIN, COMMIT and the
// handler's own statements too.
func TestAnyOneReplyCanBeLost(t *testing.T) {
	t.Parallel()
	for _, st := range stories {
		t.Run(string(st.mode)+" "+st.name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t)
			r.config.Lease = 4 * shortLease
			var log batchLog
			s, spared := r.serve(t, ledger.WithObserver(log.observe)), strings.Fields(st.sends)
			// On a slow machine a renewal can shift the count, and so spare a statement.
			for round := 0; len(spared) > 0 && round < 4; round++ {
				r.loseEachReply(t, s.url, st, round)
				spared = slices.DeleteFunc(spared, log.hasFailed)
			}
			if len(spared) > 0 {
				t.Errorf("%v never lost a reply", spared)
			}
		})
	}
}

// incidental is what only a new or idle connection sends, which would shift the count.
var incidental = regexp.MustCompile(`^(-- ping|;$|PREPARE)|pg_prepared_statements`)

func (r *rig) loseEachReply(t *testing.T, url string, st story, round int) {
	for n, lost := 1, true; lost; n++ {
		op, seen := newOp(st.mode, fmt.Sprint(round, n)), 0
		if op.Padding = st.padding; st.orphaned {
			r.crash(t, op, testapp.Claimed, time.Millisecond)
		}
		drop := r.proxy.DropReply(faultproxy.Hangup, func(statement string) bool {
			if !incidental.MatchString(statement) {
				seen++
			}
			return seen >= n
		})
		r.tell(t, url, st, op)
		_, lost = drop.Stop()
	}
}

// batchLog notes the names of the batches that failed.
type batchLog struct{ failed sync.Map }

func (b *batchLog) observe(_ context.Context, e ledger.Event) {
	if e.Kind == ledger.EventBatch && e.Outcome == "error" {
		b.failed.Store(e.Name, true)
	}
}

func (b *batchLog) hasFailed(name string) bool {
	_, failed := b.failed.Load(name)
	return failed
}

// These are the statements that no story sends, since they wait for a timer.
func TestLostReplyToUpkeepCostsNoLease(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.config.Lease, r.config.Sweep = 6*shortLease, 50*time.Millisecond
	var log batchLog
	s, op := r.serve(t, ledger.WithObserver(log.observe)), newOp(testapp.Resolve, "slow")
	answer := r.sendUntil(t, testapp.Inside, s.url, s.halted, op)

	expired, _, err := r.led.Claim(t.Context(), ledger.Request{Tenant: op.Tenant, Key: "expired", TTL: time.Millisecond})
	must(t, err)
	upkeep := []string{"leases_renew", "actions_renew", "leases_sweep", "requests_delete"}
	for _, name := range upkeep {
		r.proxy.DropCommit(faultproxy.Hangup, faultproxy.Named(name))
	}
	must(t, expired.Save(t.Context(), ledger.Response{Status: 200}))
	for _, name := range upkeep {
		eventually(t, name+" loses its reply", func() bool { return log.hasFailed(name) })
	}
	for end := time.Now().Add(r.config.Lease); time.Now().Before(end); time.Sleep(50 * time.Millisecond) {
		wantCode(t, r.send(t, s.url, op, testapp.Twist{}), inProgress)
		if action, listed := r.unknown(t, op); listed {
			t.Fatalf("the Call has lost its lease: %+v", action)
		}
	}
	s.proceed <- struct{}{}
	r.wantOnce(t, s.url, op, answer())
}

func TestLostReplyToFreeingADeadOwnersCall(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s, op := r.serve(t), newOp(testapp.Reconcile, "dead")
	r.crash(t, op, testapp.Acted, shortLease)
	r.awaitUnknown(t, op)
	drop := r.proxy.DropCommit(faultproxy.Hangup, faultproxy.Named("actions_reap"))
	r.wantOnce(t, s.url, op, r.complete(t, s.url, op))
	wantLost(t, drop)
	if got := r.receipts(t, op, ledger.Unknown); len(got) != 1 {
		t.Errorf("UNKNOWN receipts: got %+v, want one", got)
	}
}

func TestClaimWhoseReplyIsLostStillRunsItsHandler(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s, op := r.serve(t), newOp(testapp.Held, "claimed twice")
	drop := r.proxy.DropCommit(faultproxy.Hangup, faultproxy.Named("requests_claim"))
	r.wantOnce(t, s.url, op, r.send(t, s.url, op, testapp.Twist{}))
	wantLost(t, drop)
}

func TestCommitWhoseReplyIsLostHasOneEffect(t *testing.T) {
	t.Parallel()
	for _, loss := range []faultproxy.Loss{faultproxy.Hangup, faultproxy.Silence} {
		t.Run(string(loss), func(t *testing.T) {
			t.Parallel()
			r := newRig(t)
			r.config.Timeout, r.config.Lease = time.Second, 4*shortLease
			s := r.serve(t)
			for _, mode := range transactional {
				op := newOp(mode, "committed")
				answer := r.sendUntil(t, testapp.Acted, s.url, s.halted, op)
				drop := r.proxy.DropReply(loss, faultproxy.IsCommit)
				s.proceed <- struct{}{}
				a := answer()
				if a.Code == unavailable { // honest, when the ledger cannot confirm the commit in time
					a = r.complete(t, s.url, op)
				}
				wantLost(t, drop)
				r.wantOnce(t, s.url, op, a)
				if failed := r.receipts(t, op, ledger.Failed); len(failed) > 0 {
					t.Errorf("an action that committed is recorded as %+v", failed)
				}
			}
		})
	}
}

func wantLost(t *testing.T, drop *faultproxy.Drop) {
	t.Helper()
	if _, lost := drop.Stop(); !lost {
		t.Fatal("the statement whose reply was to be lost never came")
	}
}
