package main

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/chiidem/idempotency/ledger"
)

// follow measures what the feed costs those who write, and whether one follower
// keeps up with them.
func (b *bench) follow(ctx context.Context) error {
	at := site{driver: b.drivers[0]}
	if b.cluster.coordinator != "" {
		at.place = citus
	}
	fmt.Fprint(b.out, "\n| Per second | Without the trigger | Nobody follows | Share | One follower | Share |\n|---|--:|--:|--:|--:|--:|\n")
	for _, w := range []work{dedups, applies} {
		if err := b.cluster.scoped(func() error { return b.feedCost(ctx, at, w) }); err != nil {
			return err
		}
	}
	fmt.Fprint(b.out, "\n| One follower of DEDUP | Written per s | Behind at the end | Caught up after | Reading alone, per s |\n|---|--:|--:|--:|--:|\n")
	many := dedups
	many.tenants = 1000
	for _, k := range []keepUp{
		{name: "Follow", work: dedups, tenant: filledTenant},
		{name: "Follow, beside an open transaction", work: dedups, tenant: filledTenant, openTransaction: true},
		{name: "FollowAll, 1,000 tenants", work: many},
	} {
		if err := b.cluster.scoped(func() error { return b.keepUp(ctx, at, k) }); err != nil {
			return err
		}
	}
	return nil
}

// dropQueueing takes away all that the feed adds to a write.
const dropQueueing = `DO $$ BEGIN
	SET LOCAL citus.enable_unsafe_triggers = on;
	DROP TRIGGER chiidem_receipts_queue ON chiidem_receipts;
END $$`

func (b *bench) feedCost(ctx context.Context, at site, w work) error {
	var products [3]product
	var contenders []contender
	for i, name := range []string{"without", "unfollowed", "followed"} {
		p, err := b.cluster.startProduct(ctx, at, name)
		if err == nil && i == 0 {
			_, err = p.db.ExecContext(ctx, dropQueueing)
		}
		if err == nil {
			err = prime(ctx, p.contender, w)
		}
		if err != nil {
			return err
		}
		products[i], contenders = p, append(contenders, p.contender)
	}
	f := startFollower(ctx, products[2].ledger, filledTenant)
	medians, err := b.race(ctx, w, b.rounds, limit{length: b.length}, contenders...)
	if err = errors.Join(err, f.finish()); err != nil {
		return err
	}
	fmt.Fprintf(b.out, "| %s | %s | %s | %.0f%% | %s | %.0f%% |\n", w.name, thousands(medians[0].perSecond),
		thousands(medians[1].perSecond), 100/medians[1].lead, thousands(medians[2].perSecond), 100/medians[2].lead)
	return nil
}

type keepUp struct {
	name            string
	work            work
	tenant          string // empty for all
	openTransaction bool
}

func (b *bench) keepUp(ctx context.Context, at site, k keepUp) error {
	p, err := b.cluster.startProduct(ctx, at, "chiidem")
	if err == nil {
		err = prime(ctx, p.contender, k.work)
	}
	if err != nil {
		return err
	}
	if k.openTransaction {
		tx, err := p.db.BeginTxx(ctx, nil)
		if err != nil {
			return err
		}
		defer tx.Rollback()
		if err := insertOrder(ctx, sqlSession{tx}, k.tenant); err != nil {
			return err
		}
	}
	f := startFollower(ctx, p.ledger, k.tenant)
	load, err := measure(ctx, p.contender, k.work, limit{length: time.Duration(b.rounds) * b.length})
	readInTime, ended := f.read.Load(), time.Now()
	if err = errors.Join(err, f.finish()); err != nil {
		return err
	}
	caughtUp := time.Now()
	again := startFollower(ctx, p.ledger, k.tenant)
	if err := again.finish(); err != nil {
		return err
	}
	alone := time.Since(caughtUp)
	var stored int64
	if err := p.db.GetContext(ctx, &stored, `SELECT count(*) FROM chiidem_receipts`); err != nil {
		return err
	}
	if f.read.Load() != stored || again.read.Load() != stored {
		return fmt.Errorf("%s read %d and %d of %d receipts", k.name, f.read.Load(), again.read.Load(), stored)
	}
	fmt.Fprintf(b.out, "| %s | %s | %s | %s | %s |\n", k.name, thousands(load.perSecond), thousands(stored-readInTime),
		milliseconds(caughtUp.Sub(ended)), thousands(float64(stored)/alone.Seconds()))
	return nil
}

// follower reads full pages, and pauses after a short one, as the manual's does.
type follower struct {
	read atomic.Int64
	last chan struct{}
	done chan error
}

func startFollower(ctx context.Context, led *ledger.Ledger, tenant string) *follower {
	f := &follower{last: make(chan struct{}), done: make(chan error, 1)}
	go func() { f.done <- f.run(ctx, led, tenant) }()
	return f
}

func (f *follower) run(ctx context.Context, led *ledger.Ledger, tenant string) (err error) {
	const size, pause = 1000, 100 * time.Millisecond
	var page ledger.Page
	for last := false; ; {
		if tenant == "" {
			page, err = led.FollowAll(ctx, page.NextCursor, size)
		} else {
			page, err = led.Follow(ctx, tenant, page.NextCursor, size)
		}
		if f.read.Add(int64(len(page.Receipts))); len(page.Receipts) == size {
			continue
		}
		if err != nil || last {
			return err
		}
		select {
		case <-f.last:
			last = true
		case <-time.After(pause):
		}
	}
}

// finish returns once the follower has all that is committed.
func (f *follower) finish() error {
	close(f.last)
	return <-f.done
}
