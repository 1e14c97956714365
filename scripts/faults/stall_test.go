package faults_test

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

const (
	// stallTimeout is the ledger's timeout in these tests, and onTime leaves a
	// busy machine room, but not a second wait of the same length.
	stallTimeout = 2 * time.Second
	onTime       = 2*stallTimeout - 100*time.Millisecond
)

func TestStalledDatabaseAnswers503OnTime(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		mode  testapp.Mode
		point testapp.Point // where the stall begins; none for before the claim
		code  string
	}{
		{testapp.Plain, "", unavailable},
		{testapp.Transaction, "", unavailable},
		{testapp.Transaction, testapp.Returned, unavailable},
		{testapp.Joined, testapp.Claimed, unavailable},
		{testapp.Joined, testapp.Acted, unavailable},
		{testapp.Apply, testapp.Claimed, unavailable},
		{testapp.Apply, testapp.Acted, unavailable},
		{testapp.Reconcile, testapp.Claimed, unavailable},
		// What has happened is reported, though it cannot be recorded yet.
		{testapp.Plain, testapp.Returned, testapp.OK},
		{testapp.Reconcile, testapp.Acted, testapp.OK},
	} {
		op := newOp(c.mode, "stalled "+string(c.point))
		t.Run(op.Key, func(t *testing.T) {
			t.Parallel()
			r := newRig(t)
			r.config.Timeout, r.config.Lease = stallTimeout, 10*time.Second
			s := r.serve(t)
			answer := func() testapp.Answer { return r.send(t, s.url, op, testapp.Twist{}) }
			if c.point != "" {
				answer = r.sendUntil(t, c.point, s.url, s.halted, op)
			}
			resume, start := r.proxy.Stall(), time.Now()
			s.proceed <- struct{}{}
			a := answer()
			if took := time.Since(start); took > onTime {
				t.Errorf("%s after %v, with a timeout of %v", a.Code, took, stallTimeout)
			}
			wantCode(t, a, c.code)
			resume()
			if a.Code != testapp.OK {
				a = r.complete(t, s.url, op)
			}
			r.wantOnce(t, s.url, op, a)
		})
	}
}

// flood sends a wave of new operations at once, none of which may get through.
func (r *rig) flood(t *testing.T, url, name string) (ops []testapp.Op) {
	var wave sync.WaitGroup
	for i := range 24 {
		op := newOp(protected[i%len(protected)], fmt.Sprint(name, i))
		ops = append(ops, op)
		wave.Go(func() {
			if a := r.send(t, url, op, testapp.Twist{}); a.Code != unavailable || a.RetryAfter == "" {
				t.Errorf("%s: got %+v, want a 503 with Retry-After", op.Key, a)
			}
		})
	}
	wave.Wait()
	return ops
}

func (r *rig) usage(t *testing.T, child *testapp.Process) testapp.Usage {
	t.Helper()
	r.client.Hangup()
	usage, err := r.client.Usage(t.Context(), child.URL)
	must(t, err)
	return usage
}

// awaitUsage waits until child holds no more than limit.
func (r *rig) awaitUsage(t *testing.T, child *testapp.Process, limit testapp.Usage) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(50 * time.Millisecond) {
		u := r.usage(t, child)
		if u.Goroutines <= limit.Goroutines && u.InUse <= limit.InUse {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("%d goroutines and %d connections in use, want at most %d and %d:\n%s",
				u.Goroutines, u.InUse, limit.Goroutines, limit.InUse, u.Stacks)
		}
	}
}

// idleUsage is the most that a child holds when it has nothing to do.
func (r *rig) idleUsage(t *testing.T, child *testapp.Process) testapp.Usage {
	t.Helper()
	var idle testapp.Usage
	eventually(t, "the ledger has its two connections", func() bool {
		idle = r.usage(t, child)
		return idle.InUse == 2
	})
	idle.Goroutines++ // net/http starts one more while it answers
	return idle
}

func TestLongStallPilesNothingUp(t *testing.T) {
	t.Parallel()
	for name, pool := range map[string]int{"pool of 8": 8, "unlimited pool": 0} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t)
			r.config.Timeout, r.config.Pool = r.shortTimeout(t), pool
			child := r.spawn(t, shortLease)
			idle := r.idleUsage(t, child)

			resume := r.proxy.Stall()
			var ops []testapp.Op
			for wave := range 30 {
				ops = r.flood(t, child.URL, fmt.Sprint("wave ", wave, " "))
			}
			// A bound that depends on neither the 720 requests nor the 30 timeouts.
			r.awaitUsage(t, child, testapp.Usage{Goroutines: idle.Goroutines + 16, InUse: 10})

			resume()
			for _, op := range ops[:len(protected)] {
				r.wantOnce(t, child.URL, op, r.complete(t, child.URL, op))
			}
			r.awaitUsage(t, child, idle)

			// A claim whose caller has left is dropped from the queue, not sent late.
			var late int
			must(t, r.db.GetContext(t.Context(), &late, `SELECT count(*) FROM chiidem_requests
				WHERE status IS NULL AND idempotency_key NOT LIKE '% wave 0 %'`))
			if late > 0 {
				t.Errorf("%d claims were made for callers that had their 503", late)
			}
		})
	}
}

// After a failover the old server's connections never answer and never close,
// not even those that were still being opened.
func TestRecoversFromConnectionsThatNeverAnswer(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.config.Timeout = r.shortTimeout(t)
	r.config.DSN += " connect_timeout=2" // nothing else ends a handshake in lib/pq
	child := r.spawn(t, shortLease)
	idle := r.idleUsage(t, child)
	for _, mode := range protected { // fills the pool
		r.complete(t, child.URL, newOp(mode, "before"))
	}

	resume := r.proxy.Stall()
	var ops []testapp.Op
	for wave := range 12 {
		ops = r.flood(t, child.URL, fmt.Sprint("wave ", wave, " "))
	}
	r.proxy.Forget()
	resume()
	for _, op := range ops[:len(protected)] {
		r.wantOnce(t, child.URL, op, r.complete(t, child.URL, op))
	}
	r.awaitUsage(t, child, idle)
}

// shortTimeout still leaves a new connection time for its first statement,
// which on Citus loads metadata and dials the workers.
func (r *rig) shortTimeout(t *testing.T) time.Duration {
	t.Helper()
	citus, err := testapp.OnCitus(t.Context(), r.db)
	must(t, err)
	if citus {
		return 1500 * time.Millisecond
	}
	return 250 * time.Millisecond
}
