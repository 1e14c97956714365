// Package faults_test breaks a service built on the library at chosen moments,
// and holds it to the promises in docs/guarantees.md.
package faults_test

import (
	"context"
	"flag"
	"net/http/httptest"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/ledgertest"
	"github.com/chiidem/idempotency/scripts/internal/faultproxy"
	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

func TestMain(m *testing.M) {
	testapp.ServeIfChild()
	// These tests mostly wait for leases and timeouts. The command line can overrule this.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	m.Run()
}

const (
	// patience bounds every wait for something that must happen.
	patience = time.Minute
	// shortLease is for owners that are going to die.
	shortLease = 500 * time.Millisecond

	inProgress  = "idempotency_in_progress"
	unknown     = "outcome_unknown"
	locked      = "entity_locked"
	unavailable = "ledger_unavailable"
)

var (
	calls = []testapp.Mode{testapp.Reconcile, testapp.Repeat, testapp.Resolve}
	// transactional are the modes whose effect commits with its record.
	transactional = []testapp.Mode{testapp.Transaction, testapp.Apply, testapp.Joined}
	protected     = slices.Concat(transactional, calls)
)

// rig is a database, a provider, and a proxy through which apps reach the
// database. Its own db and led go round the proxy.
type rig struct {
	dsn      string
	db       *sqlx.DB
	led      *ledger.Ledger
	proxy    *faultproxy.Proxy
	provider *testapp.Provider
	client   *testapp.Client
	config   testapp.Config
}

func newRig(t *testing.T) *rig {
	t.Helper()
	return newRigOn(t, ledgertest.DSN(t))
}

func newRigOn(t *testing.T, dsn string) *rig {
	t.Helper()
	r := &rig{dsn: dsn, provider: testapp.StartProvider(), client: testapp.NewClient()}
	t.Cleanup(r.provider.Close)
	t.Cleanup(r.client.Hangup)
	var err error
	r.db, err = sqlx.Open(driver, dsn)
	must(t, err)
	t.Cleanup(func() { _ = r.db.Close() })
	must(t, testapp.CreateTable(t.Context(), r.db))
	r.led, err = ledger.Open(t.Context(), r.db, ledger.WithSweepInterval(0), ledger.WithTimeout(patience))
	must(t, err)
	t.Cleanup(func() { must(t, r.led.Close()) })
	r.proxy, err = faultproxy.Start(dsn)
	must(t, err)
	t.Cleanup(r.proxy.Close)
	r.config = testapp.Config{
		DSN: r.proxy.DSN(), ProviderURL: r.provider.URL(), Pool: 8,
		Lease: patience, LockWait: 50 * time.Millisecond, Timeout: patience,
	}
	return r
}

// spawn starts the app in a child process.
func (r *rig) spawn(t *testing.T, lease time.Duration) *testapp.Process {
	t.Helper()
	program, err := os.Executable()
	must(t, err)
	config := r.config
	config.Lease = lease
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	child, err := testapp.Start(ctx, program, config)
	must(t, err)
	t.Cleanup(func() { must(t, child.Kill()) })
	return child
}

// server is the app in this process.
type server struct {
	*testapp.App
	url             string
	halted, proceed chan struct{}
}

func (r *rig) serve(t *testing.T, options ...ledger.Option) *server {
	t.Helper()
	s := &server{halted: make(chan struct{}, 1), proceed: make(chan struct{}, 1)}
	halt := func() {
		s.halted <- struct{}{}
		select {
		case <-s.proceed:
		case <-t.Context().Done():
		}
	}
	eventually(t, "the app opens", func() bool { // a short timeout can pass on a busy machine
		var err error
		if s.App, err = testapp.Open(t.Context(), r.config, halt, options...); err != nil {
			t.Log(err)
		}
		return err == nil
	})
	web := httptest.NewServer(s)
	s.url = web.URL
	t.Cleanup(func() {
		if t.Failed() {
			r.proxy.Close() // frees whatever is stuck
		}
		web.Close()
		must(t, s.Close())
	})
	return s
}

// newOp returns an operation whose key and entity no other has.
func newOp(mode testapp.Mode, name string) testapp.Op {
	key := string(mode) + " " + name
	return testapp.Op{Mode: mode, Tenant: "acme", Key: key, Entity: "entity of " + key}
}

// send makes one attempt, with the operation's key as its Idempotency-Key.
func (r *rig) send(t *testing.T, url string, op testapp.Op, twist testapp.Twist) testapp.Answer {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	return r.client.Send(ctx, url, op.Key, op, twist)
}

// sendUntil returns once an attempt has halted at point. answer waits for its end.
func (r *rig) sendUntil(t *testing.T, point testapp.Point, url string, halted <-chan struct{}, op testapp.Op) (answer func() testapp.Answer) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
		done := make(chan testapp.Answer, 1)
		go func() { done <- r.send(t, url, op, testapp.Twist{HaltAt: point}) }()
		select {
		case <-halted:
			return sync.OnceValue(func() testapp.Answer { return <-done })
		case a := <-done:
			if !a.InvitesRetry() || time.Now().After(deadline) {
				t.Fatalf("%s never got to the point %q: %+v", op.Key, point, a)
			}
		}
	}
}

// crash kills a child whose attempt at op has reached point.
func (r *rig) crash(t *testing.T, op testapp.Op, point testapp.Point, lease time.Duration) {
	t.Helper()
	child := r.spawn(t, lease)
	answer := r.sendUntil(t, point, child.URL, child.Halted, op)
	must(t, child.Kill())
	wantCode(t, answer(), testapp.NoAnswer)
}

// retry repeats op for as long as the answer's code is one of those.
func (r *rig) retry(t *testing.T, url string, op testapp.Op, while ...string) (a testapp.Answer) {
	t.Helper()
	eventually(t, op.Key+" gets a final answer", func() bool {
		a = r.send(t, url, op, testapp.Twist{})
		return !slices.Contains(while, a.Code)
	})
	return a
}

// complete retries op until it succeeds, and does the operator's work for it.
func (r *rig) complete(t *testing.T, url string, op testapp.Op) (a testapp.Answer) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
		if a = r.send(t, url, op, testapp.Twist{}); a.Code == testapp.OK {
			return a
		}
		if !a.InvitesRetry() || time.Now().After(deadline) {
			t.Fatalf("%s does not succeed: %+v", op.Key, a)
		}
		if action, listed := r.unknown(t, op); listed && op.Mode == testapp.Resolve {
			if err := r.provider.Settle(t.Context(), r.led, action); err != nil {
				t.Log(err) // its owner may have reported meanwhile
			}
		}
	}
}
