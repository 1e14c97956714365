package ledger

import (
	"context"
	"errors"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

// RetryPlan gives a stuck plan a new round of attempts at its step, and returns
// it. An unknown outcome is still never simply run again: that takes
// [Ledger.Resolve]. A plan that is not stuck, or whose payloads were erased, is
// [ErrInvalid].
func (l *Ledger) RetryPlan(ctx context.Context, tenant, planID string) (Plan, error) {
	key := store.PlanKey{Tenant: tenant, ID: planID}
	row, _, err := l.findPlan(ctx, key)
	switch {
	case err != nil:
		return Plan{}, err
	case PlanState(row.State) != PlanStuck:
		return Plan{}, invalid("plan %q is %s, and only a stuck plan can be retried", planID, row.State)
	case !row.HasPayloads:
		return Plan{}, invalid("plan %q cannot run again, because its payloads were erased: cancel it", planID)
	}
	defer l.plans.lookNow()
	return l.changePlan(ctx, key, func(s store.Store) error { return s.RetryPlan(ctx, key) })
}

// CancelPlan ends a plan that is stuck, or pending while no executor has it, and
// deletes its payloads. It undoes no step and settles no unknown outcome. reason
// is required. A plan that is done or running is [ErrInvalid].
func (l *Ledger) CancelPlan(ctx context.Context, tenant, planID, reason string) (Plan, error) {
	key := store.PlanKey{Tenant: tenant, ID: planID}
	if err := requireText("reason", reason, maxNote); err != nil {
		return Plan{}, err
	}
	if _, _, err := l.findPlan(ctx, key); err != nil {
		return Plan{}, err
	}
	plan, err := l.changePlan(ctx, key, func(s store.Store) error { return s.CancelPlan(ctx, key, reason) })
	switch {
	case err != nil || plan.State == PlanCancelled:
		return plan, err
	case plan.State == PlanDone:
		return Plan{}, invalid("plan %q is done, so there is nothing to cancel", planID)
	}
	return Plan{}, invalid("plan %q was running a step, and can be cancelled only while it waits", planID)
}

// changePlan returns the plan as it is after change, whoever made it so.
func (l *Ledger) changePlan(ctx context.Context, key store.PlanKey, change func(store.Store) error) (Plan, error) {
	s, done, err := l.storeFor(ctx)
	if err != nil {
		return Plan{}, err
	}
	defer done()
	if err := orNoRow(change(s)); err != nil {
		return Plan{}, unavailable("change plan", err)
	}
	row, err := s.Plan(ctx, key)
	if err != nil {
		return Plan{}, unavailable("read plan", err)
	}
	return planFrom(row)
}

// resumePlans lets the plans that are stuck on key go on, if it is settled. After
// a failure resumeSettled does it later.
func (l *Ledger) resumePlans(ctx context.Context, tenant, key string) {
	err := l.needSchema(ctx, plansSchema, "plans")
	if err == nil {
		err = l.store.ResumePlans(ctx, tenant, key)
	}
	if err == nil {
		l.plans.lookNow()
	} else if orNoRow(err) != nil && !errors.Is(err, ErrNotMigrated) && ctx.Err() == nil {
		l.Report(ctx, Event{Kind: EventPlan, Outcome: "error", Tenant: tenant, Err: unavailable("resume plans", err)})
	}
}

// resumeSettled finds the keys that were settled without a word to their plans: by
// a late result, by a Call's reconciler, or by an older release.
func (l *Ledger) resumeSettled(ctx context.Context) error {
	settled, err := l.store.SettledKeys(ctx, sweepStep)
	for _, a := range settled {
		l.resumePlans(ctx, a.Tenant, a.Key)
	}
	return err
}

// countPlans reports the backlog, in a process that uses plans.
func (l *Ledger) countPlans(ctx context.Context) error {
	if !l.plans.used.Load() {
		return nil
	}
	for _, state := range []PlanState{PlanPending, PlanStuck} {
		open, err := l.store.CountPlans(ctx, string(state))
		if err != nil {
			return unavailable("count plans", err)
		}
		l.Report(ctx, Event{Kind: EventBacklog, Outcome: string(state), Count: open.Count, Duration: open.Age})
	}
	return nil
}
