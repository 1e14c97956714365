package ledger

import (
	"cmp"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

// PlanState is where a submitted plan stands.
type PlanState string

// The states of a plan.
const (
	// PlanPending is running, or will go on by itself.
	PlanPending PlanState = "pending"
	// PlanDone has had every step applied.
	PlanDone PlanState = "done"
	// PlanStuck waits for [Ledger.Resolve], [Ledger.RetryPlan] or [Ledger.CancelPlan].
	PlanStuck PlanState = "stuck"
	// PlanCancelled runs no more steps. Those that were applied stay so.
	PlanCancelled PlanState = "cancelled"
)

// Plan is what the ledger knows of a submitted plan, short of its payloads.
// For what each step did, ask [Ledger.Receipts] by [Query.PlanID].
type Plan struct {
	Tenant string    `json:"tenant"`
	ID     string    `json:"id"`
	State  PlanState `json:"state"`
	// Step is the one that the plan is at or ended at, counting from 1.
	Step  int        `json:"step"`
	Steps []PlanStep `json:"steps"`
	// Reason says why that step is not done, or why the plan was cancelled.
	Reason string `json:"reason"`
	// Attempts counts the tries at that step that have failed.
	Attempts int `json:"attempts"`
	// Running says that an executor has the plan now.
	Running bool `json:"running"`
	// OutcomeUnknown says that the plan is stuck until that step is resolved.
	OutcomeUnknown bool `json:"outcome_unknown"`
	// RequestID is that of the request that submitted the plan.
	RequestID string    `json:"request_id"`
	CreatedAt time.Time `json:"created_at"`
	UpdatedAt time.Time `json:"updated_at"`
	// DueAt is from when a pending plan may run. Otherwise it is zero.
	DueAt time.Time `json:"due_at,omitzero"`
}

// PlanStep is a plan's [Action], without its tenant and payload.
type PlanStep struct {
	// These names are also the stored ones.
	Key       string `json:"idempotency_key"`
	EntityKey string `json:"entity_key"`
	Name      string `json:"action"`
	Strict    bool   `json:"strict"`
}

// Plan returns a submitted plan, or [ErrNotFound]. Under the context of a
// transaction it also finds a plan which that has yet to commit.
func (l *Ledger) Plan(ctx context.Context, tenant, planID string) (Plan, error) {
	row, _, err := l.findPlan(ctx, store.PlanKey{Tenant: tenant, ID: planID})
	if err != nil {
		return Plan{}, err
	}
	return planFrom(row)
}

// findPlan looks at what is committed, and then in ctx's transaction. free says
// that the plan can move while the caller waits.
func (l *Ledger) findPlan(ctx context.Context, key store.PlanKey) (row store.PlanRow, free bool, err error) {
	if err := cmp.Or(checkTenant(key.Tenant), checkPlanID(key.ID)); err != nil {
		return row, false, err
	}
	if err := l.needSchema(ctx, plansSchema, "plans"); err != nil {
		return row, false, err
	}
	if err = sql.ErrNoRows; l.onlyConnection(ctx) == nil {
		row, err = l.store.Plan(ctx, key)
	}
	free = err == nil
	if t := l.transactionOf(ctx); t != nil && errors.Is(err, sql.ErrNoRows) && !t.hasFinished() {
		s, done, noTurn := l.storeIn(ctx, t)
		if noTurn != nil {
			return row, false, noTurn
		}
		defer done()
		row, err = s.Plan(ctx, key)
	}
	if errors.Is(err, sql.ErrNoRows) {
		return row, false, fmt.Errorf("%w: plan %q", ErrNotFound, key.ID)
	}
	return row, free, unavailable("read plan", err)
}

func checkPlanID(id string) error { return requireText("plan ID", id, maxName) }

func planFrom(row store.PlanRow) (Plan, error) {
	p := Plan{
		Tenant: row.Tenant, ID: row.ID, State: PlanState(row.State), Step: row.Step, Reason: row.Reason, Attempts: row.Attempts,
		Running: row.Running, OutcomeUnknown: row.Awaits, RequestID: row.RequestID,
		CreatedAt: row.CreatedAt.UTC(), UpdatedAt: row.UpdatedAt.UTC(), DueAt: row.DueAt.Time.UTC(),
	}
	var err error
	if p.Steps, err = readSteps(row.Steps, row.Step); err != nil {
		return Plan{}, fmt.Errorf("plan %q: %w", row.ID, err)
	}
	return p, nil
}

var errDamagedSteps = errors.New("its stored steps are damaged")

// readSteps returns a plan's stored steps, among which is the one that it is at.
func readSteps(stored string, at int) (steps []PlanStep, err error) {
	if json.Unmarshal([]byte(stored), &steps) != nil || at < 1 || at > len(steps) {
		return nil, errDamagedSteps
	}
	return steps, nil
}

const (
	firstPlanPoll = 25 * time.Millisecond
	maxPlanPoll   = 250 * time.Millisecond
)

// WaitForPlan is like [Ledger.Plan], but waits up to limit for the plan to be no
// longer pending. Running out of time is no error: answer 200 for [PlanDone], and
// 202 for a plan that goes on without its client.
//
// A plan cannot start before it is committed, so one that ctx's own transaction
// has yet to commit is returned at once.
func (l *Ledger) WaitForPlan(ctx context.Context, tenant, planID string, limit time.Duration) (Plan, error) {
	key := store.PlanKey{Tenant: tenant, ID: planID}
	bounded, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	ended, stop := l.plans.watch(key)
	defer stop()
	row, free, err := l.findPlan(ctx, key)
	if err != nil {
		return Plan{}, err
	}
	// Only an executor in this process tells of the end; another's is polled for.
	for poll := firstPlanPoll; free && PlanState(row.State) == PlanPending && bounded.Err() == nil; poll = min(2*poll, maxPlanPoll) {
		select {
		case <-ended:
		case <-time.After(poll):
		case <-bounded.Done():
		}
		if later, err := l.store.Plan(bounded, key); err == nil { // otherwise the plan is still as safe as it was
			row = later
		}
	}
	if ctx.Err() != nil && PlanState(row.State) == PlanPending {
		return Plan{}, context.Cause(ctx)
	}
	return planFrom(row)
}
