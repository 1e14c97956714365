package ledger

import (
	"cmp"
	"context"
	"slices"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

// PlansQuery chooses a page of submitted plans.
type PlansQuery struct {
	// Either Tenant or AllTenants is required.
	Tenant     string
	AllTenants bool
	// State, when set, is the only one that is listed.
	State PlanState
	// Limit is the size of a page, 1 to 1000. Zero means 20.
	Limit int
	// Cursor is the NextCursor of the page before.
	Cursor string
}

// PlansPage is part of a list of plans.
type PlansPage struct {
	Plans []Plan
	// NextCursor is empty on the last page.
	NextCursor string
}

// ListPlans lists submitted plans, by tenant and ID.
func (l *Ledger) ListPlans(ctx context.Context, q PlansQuery) (page PlansPage, err error) {
	limit := cmp.Or(q.Limit, defaultLimit)
	tenant, id, err := pageStart(q.Tenant, q.AllTenants, limit, q.Cursor)
	if err != nil {
		return page, err
	}
	if !slices.Contains([]PlanState{"", PlanPending, PlanDone, PlanStuck, PlanCancelled}, q.State) {
		return page, invalid("state must be pending, done, stuck or cancelled, not %q", q.State)
	}
	if err := l.needSchema(ctx, plansSchema, "plans"); err != nil {
		return page, err
	}
	s, done, err := l.storeFor(ctx)
	if err != nil {
		return page, err
	}
	defer done()
	found, err := s.Plans(ctx, store.PlanKey{Tenant: tenant, ID: id}, q.AllTenants, string(q.State), limit+1)
	if len(found) > limit {
		found, page.NextCursor = found[:limit], keyCursor(found[limit-1].Tenant, found[limit-1].ID)
	}
	for _, row := range found {
		plan, err := planFrom(row)
		if err != nil {
			return PlansPage{}, err
		}
		page.Plans = append(page.Plans, plan)
	}
	return page, unavailable("read plans", err)
}
