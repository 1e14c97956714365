package page

import (
	"context"
	_ "embed"
	"errors"

	"github.com/chiidem/idempotency/ledger"
)

//go:embed plans.html
var plansMarkup string

const stuckShown = 8

// plan is a submitted plan as its card tells it.
type plan struct{ ledger.Plan }

// A line is a step, and how far it has got.
type line struct {
	ledger.PlanStep
	Status string
}

// Tone is the class that colours the card.
func (p plan) Tone() string {
	return map[ledger.PlanState]string{ledger.PlanDone: "applied", ledger.PlanPending: "running", ledger.PlanStuck: "failed"}[p.State]
}

func (p plan) Lines() []line {
	lines := make([]line, len(p.Steps))
	for i, step := range p.Steps {
		lines[i] = line{step, "not started"}
		switch {
		case i+1 < p.Step || p.State == ledger.PlanDone:
			lines[i].Status = "done"
		case i+1 == p.Step && p.Running:
			lines[i].Status = "running"
		case i+1 == p.Step:
			lines[i].Status = string(p.State)
		}
	}
	return lines
}

// findPlan returns nil for an ID that no submitted plan has, such as one of RunPlan.
func (h Handler) findPlan(ctx context.Context, tenant, id string) (*plan, error) {
	found, err := h.Ledger.Plan(ctx, tenant, id)
	if err == nil {
		return &plan{found}, nil
	} else if errors.Is(err, ledger.ErrNotFound) || errors.Is(err, ledger.ErrNotMigrated) {
		return nil, nil
	}
	return nil, err
}

// loadPlans gives v the plan that q names, or else a few of those that are stuck.
func (h Handler) loadPlans(ctx context.Context, v *view, q ledger.Query) (err error) {
	switch {
	case q.PlanID != "":
		v.Plan, err = h.findPlan(ctx, q.Tenant, q.PlanID)
	case q.Key == "":
		v.Stuck, err = h.Ledger.ListPlans(ctx, ledger.PlansQuery{Tenant: q.Tenant, State: ledger.PlanStuck, Limit: stuckShown, Cursor: v.Filters[plansCursor]})
	}
	if errors.Is(err, ledger.ErrNotMigrated) { // such a database has no plans
		return nil
	}
	return err
}
