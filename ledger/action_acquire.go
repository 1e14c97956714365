package ledger

import (
	"cmp"
	"context"
	"math/rand/v2"
	"time"
)

const (
	firstLockPause = 2 * time.Millisecond
	maxLockPause   = 50 * time.Millisecond
)

// take tries once to get a proposal's key and entity, and changes nothing if they
// are not free. unknown is the attempt that it is to settle, or zero. After a
// guess it must not wait for anything that a duplicate would not need.
type take func(unknown Receipt, guessed bool) (taken bool, err error)

// acquire is the one way from a proposal to its effect: look the key up, wait for
// a turn on the entity, take both. Unless take succeeds, it returns the receipt or
// the error that disposes of the proposal. settles says whether take can deal with
// an unknown outcome. Between tries it holds no connection of its own.
func (p *proposal) acquire(ctx context.Context, settles bool, take take) (Receipt, error) {
	defer p.stopWaiting()
	l, deadline := p.ledger, time.Now().Add(p.ledger.lockWait)
	// A proposal that may hold locks already must not queue behind their waiters.
	mayQueue := p.joined == nil && p.outer == nil && p.turn == nil
	queue := func(until time.Time) bool {
		p.turn = l.entities.Wait(ctx, cmp.Or(p.locks.Entity, p.locks.Action), p.locks.Action, until)
		return p.turn != nil
	}
	// While actions keep turning out new, guess that this one is, and skip the look.
	// An Apply in a transaction always does: there a look costs more than a try.
	guessed := p.joined != nil && !p.isCall || mayQueue && l.guesses.newAction.holds() && queue(time.Time{})

	var prior Receipt
	for pause, blocked := firstLockPause, false; ; guessed = false {
		if !guessed {
			found, err := p.lookUp(ctx, settles)
			if err != nil || found.OK {
				return found, err
			}
			if blocked && found.ID == prior.ID {
				if err := p.waitForLocks(ctx, pause, deadline); err != nil {
					return Receipt{}, err
				}
				pause = min(2*pause, maxLockPause)
			}
			prior = found
		}
		if mayQueue && p.turn == nil {
			if mayQueue = false; !queue(deadline) {
				continue // most likely it is a duplicate by now
			}
		}
		if taken, err := take(prior, guessed); taken || err != nil {
			return Receipt{}, err
		}
		blocked = !guessed
	}
}

// waitForLocks returns at once if it can clear a dead owner out of the way, and
// otherwise after about d.
func (p *proposal) waitForLocks(ctx context.Context, d time.Duration, deadline time.Time) error {
	if freed, err := p.expireIntentsInTheWay(ctx); freed || err != nil {
		return err
	}
	left := time.Until(deadline)
	if left <= 0 || p.mustGiveWay() {
		return ErrEntityLocked
	}
	if !pause(ctx, min(left, d/2+rand.N(d/2))) {
		return context.Cause(ctx)
	}
	return nil
}

// mustGiveWay counts a proposal that waits with its transaction's connection in
// hand. Such waiters may keep only half of a pool that others are queuing for.
func (p *proposal) mustGiveWay() bool {
	l := p.ledger
	if p.joined != nil && !p.waiting {
		p.waiting = true
		l.waiters.Add(1)
	}
	if n := l.waiters.Load(); p.waiting && l.pool.Crowded(int(n)) && l.waiters.CompareAndSwap(n, n-1) {
		p.waiting = false
		return true
	}
	return false
}

func (p *proposal) stopWaiting() {
	if p.waiting {
		p.waiting = false
		p.ledger.waiters.Add(-1)
	}
}
