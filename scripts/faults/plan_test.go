package faults_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

// No client retries in these tests: what is committed must finish by itself.

func newOrder(call testapp.Mode, name string) testapp.Op {
	key := fmt.Sprint("order with ", call, ", ", name)
	return testapp.Op{Mode: testapp.Planned, Tenant: "acme", Key: key, PlanCall: call}
}

// finishPlans starts an executor, does an operator's work for it, and wants one
// effect for each step of the committed orders, and none for the others.
func (r *rig) finishPlans(t *testing.T, committed map[testapp.Op]bool) {
	t.Helper()
	r.config.Execute = true
	r.spawn(t, patience)
	for order, is := range committed {
		effects := 0
		if is {
			effects = 1
			eventually(t, order.Key+" is done", func() bool {
				plan, err := r.led.Plan(t.Context(), order.Tenant, order.Key)
				must(t, err)
				if plan.State == ledger.PlanStuck && order.PlanCall != testapp.Resolve {
					t.Fatalf("stuck, though its handler can settle it: %+v", plan)
				}
				if action, listed := r.unknown(t, order.Steps()[1]); listed && plan.OutcomeUnknown {
					must(t, r.provider.Settle(t.Context(), r.led, action))
				}
				return plan.State == ledger.PlanDone
			})
		} else if plan, err := r.led.Plan(t.Context(), order.Tenant, order.Key); !errors.Is(err, ledger.ErrNotFound) {
			t.Errorf("an order that rolled back has the plan %+v, %v", plan, err)
		}
		r.wantEffects(t, order, effects)
		for _, step := range order.Steps() {
			r.wantEffects(t, step, effects)
			if applied := r.receipts(t, step, ledger.Applied); len(applied) != effects {
				t.Errorf("%s has %d APPLIED receipts", step.Key, len(applied))
			}
		}
	}
}

func TestAKilledRequestsPlanFinishesExactlyIfItsOrderCommitted(t *testing.T) {
	t.Parallel()
	r, committed := newRig(t), map[testapp.Op]bool{}
	for _, point := range points {
		order := newOrder(testapp.Reconcile, string(point))
		r.crash(t, order, point, shortLease)
		committed[order] = point == testapp.Stored
	}
	r.finishPlans(t, committed)
}

func TestAnExecutorKilledInAStepRepeatsNothing(t *testing.T) {
	t.Parallel()
	r, committed := newRig(t), map[testapp.Op]bool{}
	r.config.Execute = true
	// A lease that outlasts the kills keeps each child from the plans of those before it.
	kill := func(call testapp.Mode, step int, point testapp.Point) {
		order, child := newOrder(call, fmt.Sprint("step ", step, " ", point)), r.spawn(t, 10*patience)
		r.submitTo(t, child, order, testapp.Twist{Step: step, HaltAt: point})
		eventually(t, order.Key+" halts", func() bool { return len(child.Halted) > 0 })
		must(t, child.Kill())
		committed[order] = true
	}
	for _, point := range []testapp.Point{testapp.Inside, testapp.Acted, testapp.Recorded} {
		kill(testapp.Repeat, 1, point)
		kill(testapp.Repeat, 3, point)
		for _, call := range calls {
			kill(call, 2, point)
		}
	}
	r.db.MustExec(`UPDATE chiidem_actions SET lease_until = 'epoch' WHERE lease_until IS NOT NULL`)
	r.db.MustExec(`UPDATE chiidem_plans SET lease_until = 'epoch'`)
	r.finishPlans(t, committed)
}

// The child has taken the plan, and waits for the entity of its first step.
func TestAnExecutorKilledBeforeAStepIsTakenOverWhenItsLeaseEnds(t *testing.T) {
	t.Parallel()
	r, order := newRig(t), newOrder(testapp.Resolve, "taken")
	r.config.Execute, r.config.LockWait, order.PlanEntity = true, patience, "held"
	holding, release := make(chan struct{}), make(chan struct{})
	var holder sync.WaitGroup
	holder.Go(func() {
		_, err := r.led.Call(t.Context(), ledger.Action{Tenant: order.Tenant, Key: "holder", EntityKey: order.PlanEntity},
			func(ctx context.Context, _ ledger.Attempt) (any, error) {
				close(holding)
				select {
				case <-release:
				case <-ctx.Done():
				}
				return nil, nil
			})
		if err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(holder.Wait)
	<-holding
	child := r.spawn(t, 4*shortLease)
	r.submitTo(t, child, order, testapp.Twist{})
	eventually(t, "the plan is taken", func() bool {
		plan, err := r.led.Plan(t.Context(), order.Tenant, order.Key)
		return err == nil && plan.Running
	})
	must(t, child.Kill())
	close(release)
	r.finishPlans(t, map[testapp.Op]bool{order: true})
}

func (r *rig) submitTo(t *testing.T, child *testapp.Process, order testapp.Op, twist testapp.Twist) {
	t.Helper()
	wantCode(t, r.send(t, child.URL, order, twist), testapp.OK)
}
