package ledger

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"strings"
	"time"
)

// attempt tries once to run a proposal's effect. It returns errBusy, having
// changed nothing, when the key or the entity is not free. doubt is the
// UNKNOWN receipt that it should settle, if there is one.
type attempt func(doubt *Receipt) (Receipt, error)

const (
	firstLockPause = 2 * time.Millisecond
	maxLockPause   = 50 * time.Millisecond
)

// dispose brings a proposal to its end, and reports that. settles says whether
// try can deal with an unknown outcome, and onPanic what a panic leaves.
func (p *proposal) dispose(ctx context.Context, settles bool, onPanic Disposition, try attempt) (Receipt, error) {
	done, err := p.ledger.admit(ctx)
	if err != nil {
		return Receipt{}, p.wrap(err)
	}
	defer done()
	defer p.stopWaiting()
	start, r, err := time.Now(), Receipt{Disposition: onPanic}, panicked.err
	defer func() { p.report(ctx, start, r, err) }()
	r, err = p.await(ctx, start.Add(p.ledger.lockWait), settles, try)
	p.ledger.firsts.note(r.Disposition == Applied)
	return r, p.wrap(err)
}

// await runs try in the proposal's turn, unless the action is disposed of first.
func (p *proposal) await(ctx context.Context, deadline time.Time, settles bool, try attempt) (Receipt, error) {
	// A proposal that may hold locks already must not queue behind their waiters.
	if p.joined != nil || p.outer != nil {
		return p.poll(ctx, deadline, settles, nil, try)
	}
	if r, err := p.rush(ctx, try); !errors.Is(err, errBusy) {
		return r, err
	}
	prior, err := p.look(ctx, settles)
	if err != nil || prior.disposes() {
		return prior.value(), err
	}
	gates, k := &p.ledger.gates, p.gateLock()
	g := gates.enter(ctx, k, deadline)
	if g != nil && g.applied != p.actionLock {
		defer gates.leave(k, g)
		r, err := p.poll(ctx, deadline, settles, prior, try)
		if r.OK {
			g.applied = p.actionLock
		}
		return r, err
	}
	// The turn did not come, or is not needed: duplicates look together.
	if g != nil {
		gates.leave(k, g)
	}
	if prior, err = p.look(ctx, settles); err != nil || prior.disposes() {
		return prior.value(), err
	}
	return p.poll(ctx, deadline, settles, prior, try)
}

// rush spares the look while actions keep turning out new. It gives up with
// errBusy rather than wait for anything that a duplicate would not need.
func (p *proposal) rush(ctx context.Context, try attempt) (Receipt, error) {
	if !p.ledger.firsts.isLong() {
		return Receipt{}, errBusy
	}
	g := p.ledger.gates.enter(ctx, p.gateLock(), time.Time{})
	if g == nil {
		return Receipt{}, errBusy
	}
	defer p.ledger.gates.leave(p.gateLock(), g)
	p.rushing = true
	r, err := try(nil)
	if p.rushing = false; r.OK {
		g.applied = p.actionLock
	}
	return r, err
}

func (p *proposal) gateLock() lock { return cmp.Or(p.entityLock, p.actionLock) }

// poll asks for the locks until the deadline. Between tries it holds no
// connection of its own, so waiters never starve the holder.
func (p *proposal) poll(ctx context.Context, deadline time.Time, settles bool, doubt *Receipt, try attempt) (Receipt, error) {
	for wait := firstLockPause; ; wait = min(2*wait, maxLockPause) {
		r, err := try(doubt)
		if !errors.Is(err, errBusy) {
			return r, err
		}
		prior, err := p.look(ctx, settles)
		if err != nil || prior.disposes() {
			return prior.value(), err
		}
		freed, err := p.reapAround(ctx)
		if err != nil {
			return Receipt{}, err
		}
		news := freed > 0 || prior.value().ID != doubt.value().ID
		if doubt = prior; news {
			continue
		}
		left := time.Until(deadline)
		if left <= 0 || p.mustGiveWay() {
			return Receipt{}, ErrEntityLocked
		}
		if !pause(ctx, min(left, wait/2+rand.N(wait/2))) {
			return Receipt{}, context.Cause(ctx)
		}
	}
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

// disposes reports whether r, which may be nil, leaves nothing to run.
func (r *Receipt) disposes() bool { return r != nil && r.Disposition != Unknown }

func (r *Receipt) value() Receipt {
	if r == nil {
		return Receipt{}
	}
	return *r
}

func (p *proposal) event() Event {
	return Event{Kind: EventAction, Route: p.route, Name: p.Name, Tenant: p.Tenant, Key: p.Key}
}

func (p *proposal) report(ctx context.Context, start time.Time, r Receipt, err error) {
	e := p.event()
	e.Duration = time.Since(start)
	switch {
	case p.held:
		e.Outcome = "outcome_unknown"
	case r.Disposition == Unknown:
		e.Outcome, e.Err = "unknown", err
	case r.Disposition != "":
		e.Outcome = strings.ToLower(string(r.Disposition))
	case errors.Is(err, ErrEntityLocked):
		e.Outcome = "entity_locked"
	default:
		e.Outcome, e.Err = "error", err
	}
	p.ledger.Report(ctx, e)
}
