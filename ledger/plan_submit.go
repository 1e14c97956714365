package ledger

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"

	"github.com/chiidem/idempotency/canonical"
	"github.com/chiidem/idempotency/ledger/internal/store"
)

const (
	maxSteps = 100
	// maxPayloads is for all of a plan's together, since they are read together.
	maxPayloads = 1 << 20
)

// Submit stores a plan: actions that [Ledger.Execute] runs in order, each by the
// handler of its name, in whichever process is alive.
//
// Under the context of a transaction Submit joins it, so the plan exists exactly
// if the rest of the transaction does. The same ID with the same steps again does
// nothing, however long ago the plan ended; with other steps it is [ErrConflict].
//
// A plan has 1 to 100 steps, of one tenant, each with a name and a key of its
// own, and at most 1 MiB of payloads in all. Any other is [ErrInvalid], and
// nothing is written. The payloads are kept until the plan is done or cancelled.
func (l *Ledger) Submit(ctx context.Context, planID string, actions ...Action) error {
	if err := checkPlanID(planID); err != nil {
		return err
	}
	if err := l.submit(ctx, planID, actions); err != nil {
		return fmt.Errorf("plan %q: %w", planID, err)
	}
	return nil
}

func (l *Ledger) submit(ctx context.Context, planID string, actions []Action) error {
	if err := checkSteps(actions); err != nil {
		return err
	}
	done, err := l.admit(ctx)
	if err != nil {
		return err
	}
	defer done()
	if err := l.needSchema(ctx, plansSchema, "Submit"); err != nil {
		return err
	}
	l.plans.used.Store(true)
	plan := l.planRow(ctx, planID, actions)

	s, explain := l.store, unavailable
	t, err := l.transactionOf(ctx).join(ctx)
	if err != nil {
		return err
	} else if t != nil {
		defer t.turn.end()
		s, explain = store.In(t.tx), inTx
	}
	if err = s.InsertPlan(ctx, plan, actions[0].Name); err == nil {
		l.plans.offerAfter(t, store.DuePlan{PlanKey: plan.PlanKey, Action: actions[0].Name, Size: len(plan.Payloads)})
		return nil
	} else if !errors.Is(err, sql.ErrNoRows) {
		return explain("store", err)
	}
	first, err := s.Plan(ctx, plan.PlanKey)
	if err == nil && first.Fingerprint.Raw != plan.Fingerprint.Raw && first.Fingerprint.Canonical != plan.Fingerprint.Canonical {
		return fmt.Errorf("%w: it was submitted with other steps", ErrConflict)
	}
	return explain("compare", err)
}

func checkSteps(actions []Action) error {
	if len(actions) < 1 || len(actions) > maxSteps {
		return invalid("a plan has 1 to %d steps, not %d", maxSteps, len(actions))
	}
	size, stepOf := 0, map[string]int{}
	for i, a := range actions {
		err := a.check()
		switch {
		case err != nil:
		case a.Name == "":
			err = invalid("action name is empty, and it chooses the handler")
		case a.Tenant != actions[0].Tenant:
			err = invalid("a plan has one tenant, not both %q and %q", actions[0].Tenant, a.Tenant)
		case stepOf[a.Key] != 0:
			err = invalid("key %q is that of step %d, so this step would never run", a.Key, stepOf[a.Key])
		}
		if err != nil {
			return fmt.Errorf("step %d: %w", i+1, err)
		}
		size, stepOf[a.Key] = size+len(a.Payload), i+1
	}
	if size > maxPayloads {
		return invalid("the payloads have %d bytes and the limit is %d", size, maxPayloads)
	}
	return nil
}

func (l *Ledger) planRow(ctx context.Context, planID string, actions []Action) *store.Plan {
	steps := make([]PlanStep, len(actions))
	for i, a := range actions {
		steps[i] = PlanStep{Key: a.Key, EntityKey: a.EntityKey, Name: a.Name, Strict: a.Strict}
	}
	stored, _ := json.Marshal(steps) // never fails
	tenant := actions[0].Tenant
	requestID, route := originOf(ctx)
	return &store.Plan{
		PlanKey: store.PlanKey{Tenant: tenant, ID: planID}, RequestID: requestID, Route: storable(route, maxNote),
		Steps: string(stored), Payloads: l.packPayloads(tenant, planID, actions),
		Fingerprint: canonical.Fingerprint{Raw: digestSteps(actions, asSent), Canonical: digestSteps(actions, inCanonicalForm)},
	}
}

// digestSteps is stored with a plan for good, so it never changes.
func digestSteps(actions []Action, form func(payload []byte) []byte) [32]byte {
	var parts []string
	for _, a := range actions {
		parts = append(parts, a.Key, a.EntityKey, a.Name, strconv.FormatBool(a.Strict), string(form(a.Payload)))
	}
	return digest(parts...)
}

func asSent(payload []byte) []byte { return payload }

func inCanonicalForm(payload []byte) []byte {
	if form, err := canonical.JSON(payload); err == nil {
		return form
	}
	return payload
}
