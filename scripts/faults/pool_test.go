package faults_test

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

// openThroughProxy returns a ledger with a short timeout, on a pool of lib/pq's
// that has no limit. That driver gives up neither a handshake nor a statement's Close.
func (r *rig) openThroughProxy(t *testing.T) (led *ledger.Ledger, db *sqlx.DB) {
	t.Helper()
	db, err := sqlx.Open("postgres", r.proxy.DSN())
	must(t, err)
	eventually(t, "the ledger opens", func() bool { // a short timeout can pass on a busy machine
		led, err = ledger.Open(t.Context(), db, ledger.WithTimeout(r.shortTimeout(t)),
			ledger.WithSweepInterval(0), ledger.WithLogger(slog.New(slog.DiscardHandler)))
		return err == nil
	})
	t.Cleanup(func() {
		r.proxy.Close() // frees whatever is stuck
		_, _ = led.Close(), db.Close()
	})
	return led, db
}

// wantUnavailable makes n tries at once, each of which must end by itself.
func wantUnavailable(t *testing.T, n int, try func() error) {
	t.Helper()
	ended := make(chan error, n)
	for range n {
		go func() { ended <- try() }()
	}
	for range n {
		select {
		case err := <-ended:
			if !errors.Is(err, ledger.ErrUnavailable) {
				t.Fatalf("got %v, want ErrUnavailable", err)
			}
		case <-time.After(patience):
			t.Fatal("a caller is still waiting")
		}
	}
}

func TestACrowdOfStuckHandshakesDoesNotPutOffRecovery(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	led, _ := r.openThroughProxy(t)
	transact := func() error {
		return led.Transact(t.Context(), func(context.Context, *sqlx.Tx) error { return nil })
	}
	resume := r.proxy.Stall()
	for range 3 {
		wantUnavailable(t, 24, transact)
	}
	r.proxy.Forget()
	resume()
	eventually(t, "a transaction commits", func() bool { return transact() == nil })
}

// database/sql keeps its whole pool locked while it closes a statement.
func TestClaimsAreAnsweredWhileTheHostsStatementIsStuckClosing(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.proxy.Delay(time.Millisecond) // from afar, the ledger looks for connections to borrow
	led, db := r.openThroughProxy(t)
	statement, err := db.PrepareContext(t.Context(), `SELECT 1`)
	must(t, err)

	r.proxy.Stall()
	before := r.proxy.Sent()
	var closing sync.WaitGroup
	closing.Go(func() { _ = statement.Close() }) // fails when the proxy ends
	defer closing.Wait()
	defer r.proxy.Close()
	eventually(t, "the statement is being closed", func() bool { return r.proxy.Sent() > before })
	for range 3 {
		wantUnavailable(t, 8, func() error {
			_, _, err := led.Claim(t.Context(), ledger.Request{Tenant: "acme", Key: rand.Text(), TTL: time.Hour})
			return err
		})
	}
}
