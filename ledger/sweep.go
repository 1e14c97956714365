package ledger

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/chiidem/idempotency/ledger/internal/pg"
	"github.com/chiidem/idempotency/ledger/internal/store"
)

const (
	sweepStep = 512
	// maxPassedOver ends a sweep that finds little but locked rows.
	maxPassedOver = 8 * sweepStep
)

// Sweep deletes expired requests in small batches, each its own commit, and
// returns how many. It passes over live claims and locked rows. It also gives
// each Call whose owner died its UNKNOWN receipt, and reports [EventUnknowns]
// and [EventBacklog]. An open ledger does this in the background.
func (l *Ledger) Sweep(ctx context.Context) (deleted int, err error) {
	callsErr := l.sweepCalls(ctx)
	deleted, err = l.sweepRequests(ctx)
	return deleted, cmp.Or(err, callsErr, l.countPlans(ctx))
}

func (l *Ledger) startSweep() (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		for l.sweepEvery > 0 && pause(ctx, l.sweepEvery) {
			if _, err := l.Sweep(ctx); err != nil && ctx.Err() == nil {
				l.Report(ctx, Event{Kind: EventSweep, Outcome: "error", Err: err})
			}
		}
	})
	return func() {
		cancel()
		running.Wait()
	}
}

func (l *Ledger) sweepRequests(ctx context.Context) (deleted int, err error) {
	var from time.Time
	for passed := map[store.Claim]bool{}; len(passed) < maxPassedOver; {
		limit := sweepStep + len(passed)
		found, err := l.store.ExpiredRequests(ctx, from, limit)
		if err != nil {
			return deleted, unavailable("find requests", err)
		}
		n, err := l.deleteRequests(ctx, found, store.IfExpired, passed)
		if deleted += n; err != nil {
			return deleted, err
		}
		if len(found) < limit {
			break
		}
		from = found[len(found)-1].ExpiresAt
	}
	if err = l.store.SweepLeases(ctx, maxPassedOver); errors.Is(err, pg.ErrLocked) {
		err = nil
	}
	return deleted, unavailable("sweep", orNoRow(err))
}

func (l *Ledger) sweepCalls(ctx context.Context) error {
	for more := true; more; {
		lapsed, err := l.store.Lapsed(ctx, sweepStep)
		if err == nil {
			more, err = l.expireIntents(ctx, l.store, lapsed)
		}
		if err != nil {
			return unavailable("find dead owners", err)
		}
	}
	open, err := l.store.CountUnknowns(ctx)
	if err == nil {
		l.Report(ctx, Event{Kind: EventUnknowns, Outcome: "open", Count: open.Count, Duration: open.Age})
	}
	return unavailable("count unknown outcomes", err)
}
