package ledger

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/chiidem/idempotency/ledger/internal/lease"
	"github.com/chiidem/idempotency/ledger/internal/pg"
	"github.com/chiidem/idempotency/ledger/internal/store"
)

// ownedPlan is a plan on which an executor has the lease.
//
// The lease only keeps executors from wasting work. That no effect happens twice
// is the doing of Apply and Call, so it holds for a frozen owner too.
type ownedPlan struct {
	*executor
	row   store.TakenPlan
	lease *lease.Lease
}

// planOrigin is the request that submitted a plan.
type planOrigin struct{ row *store.TakenPlan }

func (o planOrigin) RequestID() string { return o.row.RequestID }
func (o planOrigin) Route() string     { return o.row.Route }

// runPlan takes c, runs its steps for as long as it can, and gives it up. If it is
// worth another try, runPlan says when.
func (e *executor) runPlan(c candidate) (again *candidate, after time.Duration) {
	l, owner, asked := e.ledger, newID(), time.Now()
	done, err := l.admit(e.steps)
	if err != nil {
		return nil, 0
	}
	defer done()
	row, err := l.store.TakePlan(e.steps, c.DuePlan, owner, l.lease)
	about := Event{Kind: EventPlan, Route: row.Route, Name: c.Action, Tenant: c.Tenant, Key: c.ID}
	switch {
	case errors.Is(err, sql.ErrNoRows) && c.tries > 0:
		c.tries--
		return &c, commitWait >> (2 * c.tries)
	case errors.Is(err, sql.ErrNoRows):
		return nil, 0
	case err != nil:
		if e.troubled.Store(true); !errors.Is(err, pg.ErrLocked) {
			about.Outcome, about.Err = "error", unavailable("take plan", err)
			l.Report(e.steps, about)
		}
		return nil, 0
	}
	p := &ownedPlan{executor: e, row: row}
	p.lease = l.keep(lease.Terms{Owner: owner, Asked: asked}, about, func(ctx context.Context) error {
		return l.store.RenewPlan(ctx, c.PlanKey, owner, l.lease)
	})
	defer p.lease.Stop()

	to := p.runSteps(store.Progress{State: string(PlanPending), Action: c.Action, Step: row.Step, Attempts: row.Attempts})
	if p.giveUp(to, about); PlanState(to.State) != PlanPending {
		return nil, 0
	}
	c.Action, c.tries = to.Action, 0
	return &c, to.Delay
}

// runSteps goes on from at, and returns where the plan then stands.
func (p *ownedPlan) runSteps(at store.Progress) store.Progress {
	l := p.ledger
	actions, err := p.actions()
	switch {
	case p.row.Payloads == nil:
		return p.afterFailure(at, stepOutcome{err: errors.New("its payloads were erased"), final: true})
	case err != nil: // another instance may be able to open them
		return p.afterFailure(at, stepOutcome{err: err, failed: true})
	case actions[at.Step-1].Name != at.Action:
		return p.afterFailure(at, stepOutcome{err: errDamagedSteps, final: true})
	case at.Attempts > l.planAttempts:
		return p.afterFailure(at, stepOutcome{err: errors.New("its executors keep dying at this step"), final: true})
	}
	ctx := ContextWithOrigin(context.WithValue(p.steps, planKey{}, p.row.ID), planOrigin{&p.row})
	for {
		a := actions[at.Step-1]
		o, ran := p.runStep(ctx, a)
		switch {
		case !ran:
			return at
		case o.err != nil:
			return p.afterFailure(at, o)
		case at.Step == len(actions):
			return store.Progress{State: string(PlanDone), Action: a.Name, Step: at.Step}
		}
		at = store.Progress{State: string(PlanPending), Action: actions[at.Step].Name, Step: at.Step + 1}
		kept := at
		kept.Keep = true
		if p.handlers[at.Action] == nil || l.store.AdvancePlan(ctx, p.row.PlanKey, p.lease.Owner, kept) != nil {
			return at
		}
	}
}

// actions returns the plan's steps exactly as they were submitted, or an error.
func (p *ownedPlan) actions() ([]Action, error) {
	steps, err := readSteps(p.row.Steps, p.row.Step)
	if err != nil {
		return nil, err
	}
	payloads, err := p.ledger.unpackPayloads(p.row.Tenant, p.row.ID, p.row.Payloads, len(steps))
	if err != nil {
		return nil, err
	}
	actions := make([]Action, len(steps))
	for i, s := range steps {
		actions[i] = Action{Tenant: p.row.Tenant, Key: s.Key, EntityKey: s.EntityKey, Name: s.Name, Strict: s.Strict, Payload: payloads[i]}
	}
	if digestSteps(actions, asSent) != p.row.Fingerprint.Raw {
		return nil, errDamagedPayloads
	}
	return actions, nil
}

// runStep tries a, unless the executor is stopping or may have lost the plan.
func (p *ownedPlan) runStep(ctx context.Context, a Action) (o stepOutcome, ran bool) {
	h := p.handlers[a.Name]
	if !h.isCall {
		defer p.takeConnection(a.Tenant)()
	}
	if p.alive.Err() != nil || p.ledger.plans.draining.Err() != nil {
		return o, false
	}
	if p.lease.Overdue() && p.ledger.store.RenewPlan(ctx, p.row.PlanKey, p.lease.Owner, p.ledger.lease) != nil {
		return o, false
	}
	if o = h.run(ctx, p.ledger, a); o.stack != nil {
		p.ledger.log(ctx, slog.LevelError, func() (string, []slog.Attr) {
			return o.err.Error(), []slog.Attr{slog.String("name", a.Name), slog.String("stack", string(o.stack))}
		})
	}
	o.final = o.final || o.heldKey != "" && !h.settles
	return o, true
}

// afterFailure decides whether a step that was not applied is tried again.
func (p *ownedPlan) afterFailure(at store.Progress, o stepOutcome) store.Progress {
	reason := o.err.Error()
	if o.failed {
		at.Attempts++
	}
	switch l := p.ledger; {
	case o.final:
		at.State = string(PlanStuck)
	case o.failed && at.Attempts >= l.planAttempts:
		at.State, reason = string(PlanStuck), fmt.Sprintf("gave up after attempt %d: %s", at.Attempts, reason)
	default:
		at.Delay = backoff(l.planBackoff, at.Attempts)
	}
	if at.Reason = storable(reason, maxNote); at.Delay == 0 {
		at.Awaits = o.heldKey
	}
	return at
}

const maxBackoff = 5 * time.Minute

// backoff doubles with each attempt. Up to a quarter is taken off at random, so
// that plans which failed together do not return together.
func backoff(first time.Duration, attempts int) time.Duration {
	d := first
	for ; attempts > 1 && d < maxBackoff; attempts-- {
		d = min(2*d, maxBackoff)
	}
	return d - rand.N(d/4)
}

// giveUp is the one exit. It records where the plan stands and ends the lease, in
// the background if the database is away.
func (p *ownedPlan) giveUp(to store.Progress, about Event) {
	l := p.ledger
	p.lease.Ending()
	l.undoNow(context.WithoutCancel(p.steps), func(ctx context.Context) error {
		err := l.store.AdvancePlan(ctx, p.row.PlanKey, p.lease.Owner, to)
		if err == nil {
			p.announce(ctx, to, about)
		}
		return unavailable("record a plan's progress", err)
	})
}

func (p *ownedPlan) announce(ctx context.Context, to store.Progress, e Event) {
	l := p.ledger
	e.Outcome, e.Name, e.Count = to.State, to.Action, to.Attempts
	switch {
	case PlanState(to.State) == PlanStuck:
		e.Err = errors.New(to.Reason)
	case to.Delay > 0:
		e.Outcome = "postponed"
	case PlanState(to.State) == PlanPending:
		return
	}
	l.Report(ctx, e)
	if l.plans.tell(p.row.PlanKey); to.Awaits != "" {
		l.resumePlans(ctx, p.row.Tenant, to.Awaits) // it may have been settled just now
	}
}
