package ledger

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/entity"
	"github.com/chiidem/idempotency/ledger/internal/store"
)

// proposal is one Apply, Call or Resolve of an action, from its start to its receipt.
//
// Single flight has two halves. A transaction holds its action and entity as
// advisory locks, which end with it. A Call takes the same locks just to write
// its intent, and a unique index then guards the entity for the lease.
type proposal struct {
	store.Action
	ledger *Ledger
	id     uuid.UUID // of the receipt that disposes of it
	strict bool
	route  string
	start  time.Time
	locks  store.Locks

	joined  *transaction // in its context, if any
	outer   *proposal    // whose effect proposed it, if any
	isCall  bool
	running atomic.Bool // a context can outlive its effect

	done     func()
	turn     *entity.Turn
	waiting  bool // counted in Ledger.waiters
	heldBack bool // by an earlier attempt's unknown outcome
	mismatch bool // with that attempt
}

type proposalKey struct{}

func proposalOf(ctx context.Context) *proposal {
	p, _ := ctx.Value(proposalKey{}).(*proposal)
	return p
}

// propose returns a proposal, which end must follow.
func (l *Ledger) propose(ctx context.Context, a Action, isCall bool) (p *proposal, err error) {
	if err := a.check(); err != nil {
		return nil, err
	}
	p = &proposal{
		Action: store.Action{Tenant: a.Tenant, Key: a.Key, EntityKey: a.EntityKey, Name: a.Name, PlanID: planOf(ctx), Fingerprint: a.fingerprint()},
		ledger: l, id: newID(), strict: a.Strict, start: time.Now(), isCall: isCall,
		locks:  store.Locks{Action: l.lockFor("action", a.Tenant, a.Key), HeldEntity: a.EntityKey},
		joined: l.transactionOf(ctx), outer: proposalOf(ctx),
	}
	p.RequestID, p.route = originOf(ctx)
	if a.EntityKey != "" {
		p.locks.Entity = l.lockFor("entity", a.Tenant, a.EntityKey)
	}
	if p.isInside(func(outer *proposal) bool { return outer.locks.Action == p.locks.Action }) {
		return nil, p.wrap(fmt.Errorf("%w: its own effect proposed it again", ErrEntityLocked))
	}
	p.done, err = l.admit(ctx)
	return p, p.wrap(err)
}

// isInside reports whether the effect of a proposal that matches is running
// further up the caller's stack.
func (p *proposal) isInside(matches func(*proposal) bool) bool {
	for outer := p.outer; outer != nil; outer = outer.outer {
		if outer.running.Load() && matches(outer) {
			return true
		}
	}
	return false
}

// locksToTake leaves out the entity's intent inside the Call that has it.
func (p *proposal) locksToTake() store.Locks {
	locks := p.locks
	if p.isInside(func(outer *proposal) bool { return outer.isCall && outer.locks.Entity == locks.Entity }) {
		locks.HeldEntity = ""
	}
	return locks
}

// run calls a user's function, and judges what it returns.
func (p *proposal) run(ctx context.Context, user func(context.Context) (any, error)) outcome {
	p.running.Store(true)
	defer p.running.Store(false)
	return judge(user(context.WithValue(ctx, proposalKey{}, p)))
}

// end is the one exit. It passes the entity on, and reports how the proposal ended.
func (p *proposal) end(ctx context.Context, r *Receipt, err *error) {
	defer p.done()
	p.turn.End(r.OK)
	p.ledger.guesses.newAction.note(r.Disposition == Applied)
	*err = p.wrap(*err)

	e := p.event(EventAction)
	e.Duration = time.Since(p.start)
	switch {
	case p.heldBack:
		e.Outcome = "outcome_unknown"
	case r.Disposition == Unknown:
		e.Outcome, e.Err = "unknown", *err
	case r.Disposition != "":
		e.Outcome = strings.ToLower(string(r.Disposition))
	case errors.Is(*err, ErrEntityLocked):
		e.Outcome = "entity_locked"
	default:
		e.Outcome, e.Err = "error", *err
	}
	p.ledger.Report(ctx, e)
}

func (p *proposal) event(kind EventKind) Event {
	return Event{Kind: kind, Route: p.route, Name: p.Name, Tenant: p.Tenant, Key: p.Key}
}

func (p *proposal) wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("action %q: %w", p.Key, err)
}
