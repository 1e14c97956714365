package ledger

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/lease"
	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// keep starts renewing a lease, and reports its loss as about says.
func (l *Ledger) keep(terms lease.Terms, about Event, renew func(context.Context) error) *lease.Lease {
	terms.Renew = func() (held bool, err error) {
		err = renew(context.Background())
		return err == nil, orNoRow(err)
	}
	terms.Lost = func() {
		about.Kind, about.Outcome, about.Err = EventLease, "lost", errLeaseLost
		l.Report(context.Background(), about)
	}
	return l.leases.Keep(terms)
}

// mayBeAlive reports whether owner's lease may have run out only because the
// database was away: the owner is this process, or has had no time to come back.
func (l *Ledger) mayBeAlive(owner uuid.UUID) bool {
	if kept := l.leases.Find(owner); kept != nil {
		return kept.Overdue()
	}
	return time.Since(l.pool.Recovered()) < min(l.lease, l.timeout+lease.MaxPause)
}

// writeLater repeats write in the background for as long as it finds the
// database unavailable, up to patience. Then it calls ended, which may be nil.
func (l *Ledger) writeLater(patience time.Duration, write func(context.Context) error, ended func()) {
	counted, _ := l.work.begin(writeWork, nil) // refused only once the ledger is closing
	err := unavailable("write", pg.ErrClosed)
	l.leases.Retry(patience, func(last bool) bool {
		err = write(context.Background())
		return !errors.Is(err, ErrUnavailable) || last && errors.Is(err, sql.ErrNoRows) // then there is nothing to undo
	}, func(done bool) {
		defer counted()
		if !done {
			l.Report(context.Background(), Event{Kind: EventWrite, Outcome: "abandoned", Err: err})
		}
		if ended != nil {
			ended()
		}
	})
}

// undoIfInDoubt takes back a claim or an intent that err leaves open: it may have
// been written although its caller was told it was not. Its commit may be slow,
// so undo is repeated for as long as it finds no row.
func (l *Ledger) undoIfInDoubt(err error, undo func(context.Context) error) {
	if pg.InDoubt(err) {
		l.writeLater(l.lease+l.timeout, undo, nil)
	}
}

// undoNow takes back one that is certain, in the background if it must.
func (l *Ledger) undoNow(ctx context.Context, undo func(context.Context) error) {
	once := func(ctx context.Context) error { return orNoRow(undo(ctx)) }
	ctx, cancel := l.pool.Hurry(ctx)
	defer cancel()
	if once(ctx) != nil {
		l.writeLater(l.lease, once, nil)
	}
}
