package lease

import (
	"context"
	"sync"
	"time"

	"github.com/google/uuid"
)

// Terms describe a lease that the database has granted.
type Terms struct {
	// Owner is the fencing token, and Subject what the lease is on.
	Owner   uuid.UUID
	Subject string
	// Asked is a time before the database granted it.
	Asked time.Time
	// Renew extends the lease, unless it reports that the owner no longer has it.
	Renew func() (held bool, err error)
	// Expires counts the lease as lost once it may have run out, without waiting
	// for a database that cannot be reached to say so.
	Expires bool
	// Lost is called at most once.
	Lost func()
}

// Lease is renewed, after each third of its length, until Stop.
type Lease struct {
	Terms
	keeper *Keeper

	mu      sync.Mutex
	until   time.Time // it lasts at least so long
	renewal *time.Timer
	expiry  *time.Timer // nil unless it Expires
	guarded []func()
	lost    bool
	quiet   bool // a loss has been told, or would be no news
	stopped bool
}

// Keep starts renewing a lease.
func (k *Keeper) Keep(terms Terms) *Lease {
	l := &Lease{Terms: terms, keeper: k, until: terms.Asked.Add(k.length)}
	k.mu.Lock()
	k.leases[l.Owner] = l
	k.mu.Unlock()
	if l.Expires && l.Overdue() {
		l.Lose() // now, so that no work starts under it
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.renewal = time.AfterFunc(time.Until(l.Asked.Add(k.length/3)), l.renew)
	if l.Expires {
		l.expiry = time.AfterFunc(time.Until(l.until), l.Lose)
	}
	return l
}

func (l *Lease) renew() {
	length, asked := l.keeper.length, time.Now()
	held, err := l.Renew()
	if err == nil && !held {
		l.Lose()
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.stopped || l.keeper.closing.Err() != nil:
	case err != nil:
		l.renewal.Reset(min(length/10, MaxPause))
	default:
		l.until = asked.Add(length)
		if l.renewal.Reset(time.Until(asked.Add(length / 3))); l.Expires {
			l.expiry.Reset(time.Until(l.until))
		}
	}
}

// Overdue reports whether the lease may have run out for want of a renewal.
func (l *Lease) Overdue() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return !time.Now().Before(l.until)
}

// Guard returns a context that ends with cause when the lease is lost.
func (l *Lease) Guard(ctx context.Context, cause error) (context.Context, context.CancelCauseFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.guarded = append(l.guarded, func() { cancel(cause) }); l.lost {
		cancel(cause)
	}
	return ctx, cancel
}

// Lose tells the owner, once, that the lease is no longer its own.
func (l *Lease) Lose() {
	l.mu.Lock()
	news, guarded := !l.quiet, l.guarded
	l.quiet, l.lost = true, true
	l.mu.Unlock()
	if news {
		for _, cancel := range guarded {
			cancel()
		}
		l.Lost()
	}
}

// Ending comes before the write that ends the lease in the database. Renewals
// go on, but one that finds the lease gone is no loss.
func (l *Lease) Ending() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.quiet = true
}

// Stop lets the lease run out.
func (l *Lease) Stop() {
	l.keeper.mu.Lock()
	delete(l.keeper.leases, l.Owner)
	l.keeper.mu.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stopped, l.quiet = true, true
	if l.renewal.Stop(); l.Expires {
		l.expiry.Stop()
	}
}
