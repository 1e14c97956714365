package ledger

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/google/uuid"
)

// lease keeps a claim or a Call alive for as long as its owner is.
type lease struct {
	ledger  *Ledger
	about   Event
	owner   uuid.UUID
	request requestID // zero for a Call
	ended   func()
	// renew extends the lease, or returns errLeaseLost.
	renew func(context.Context) error

	mu      sync.Mutex
	until   time.Time // by this machine's clock, at the least
	next    *time.Timer
	expiry  *time.Timer // set when the work must end as the lease does
	guarded []func()
	stopped bool
	quiet   bool // a loss has been told, or would be no news
	lost    bool
}

// keep starts renewing a lease that the database granted no earlier than asked.
func (l *Ledger) keep(asked time.Time, e *lease) *lease {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.ledger, e.until = l, asked.Add(l.lease)
	e.next = time.AfterFunc(time.Until(asked.Add(l.lease/3)), e.extend)
	l.leases.Store(e.owner, e)
	return e
}

// mayBeAlive reports whether owner's lease may have run out only because the
// database was away: the owner is this process, or has had no time to come back.
func (l *Ledger) mayBeAlive(owner uuid.UUID) bool {
	if kept, ok := l.leases.Load(owner); ok {
		e, _ := kept.(*lease)
		e.mu.Lock()
		defer e.mu.Unlock()
		return time.Now().After(e.until)
	}
	return time.Since(l.pool.Recovered()) < min(l.lease, l.timeout+maxRetryPause)
}

// keeps reports whether this process has a claim on the request.
func (l *Ledger) keeps(id requestID) bool {
	for _, kept := range l.leases.Range {
		if e, _ := kept.(*lease); e.request == id {
			return true
		}
	}
	return false
}

// guard returns a context that ends with cause when the lease is lost.
func (e *lease) guard(ctx context.Context, cause error) (context.Context, context.CancelCauseFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.guarded = append(e.guarded, func() { cancel(cause) }); e.lost {
		cancel(cause)
	}
	return ctx, cancel
}

// loseOnExpiry counts the lease as lost once it may have run out, without
// waiting for a database that cannot be reached to say so.
func (e *lease) loseOnExpiry(asked time.Time) {
	left := time.Until(asked.Add(e.ledger.lease))
	if left <= 0 {
		e.lose()
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.expiry = time.AfterFunc(left, e.lose)
}

func (e *lease) extend() {
	l, asked := e.ledger, time.Now()
	err := e.renew(context.Background())
	if errors.Is(err, errLeaseLost) {
		e.lose()
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.stopped || l.background.ctx.Err() != nil {
		return
	}
	if err != nil {
		e.next.Reset(min(l.lease/10, maxRetryPause))
		return
	}
	e.until = asked.Add(l.lease)
	e.next.Reset(time.Until(asked.Add(l.lease / 3)))
	if e.expiry != nil {
		e.expiry.Reset(time.Until(asked.Add(l.lease)))
	}
}

// lose tells the owner, once, that the key is no longer its own.
func (e *lease) lose() {
	e.mu.Lock()
	news := !e.quiet
	e.quiet, e.lost = true, true
	guarded := e.guarded
	e.mu.Unlock()
	if !news {
		return
	}
	for _, cancel := range guarded {
		cancel()
	}
	event := e.about
	event.Kind, event.Outcome, event.Err = EventLease, "lost", errLeaseLost
	e.ledger.Report(context.Background(), event)
}

// ending keeps renewing, but takes a renewal that finds no hold for the work
// of the owner's own last write.
func (e *lease) ending() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.quiet = true
}

// stop lets the lease run out. A nil lease has nothing to stop.
func (e *lease) stop() {
	if e == nil {
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if !e.stopped && e.ended != nil {
		defer e.ended()
	}
	e.ledger.leases.Delete(e.owner)
	e.stopped, e.quiet = true, true
	e.next.Stop()
	if e.expiry != nil {
		e.expiry.Stop()
	}
}
