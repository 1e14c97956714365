package main

import (
	"context"
	"math/rand/v2"

	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

var plansFinish = check{"every committed plan is done, with one effect for each step; one that rolled back has none", checkPlans}

// plan is a row of chiidem_plans.
type plan struct {
	Tenant, ID, State, Reason string
	HasPayloads               bool
}

// sendOnce is a client that never retries, whatever it is told.
func (c *clients) sendOnce(ctx context.Context, op *operation, dice *rand.Rand) {
	twist := testapp.Twist{Step: dice.IntN(1 + len(op.Steps())), Work: work(dice)}
	switch {
	case dice.IntN(4) > 0:
	case twist.Step > 0 && len(c.config.effectPanics) > 0 && dice.IntN(3) == 0:
		twist.Fail = pick(dice, c.config.effectPanics...)
	default:
		twist.Fail = pick(dice, testapp.Declined, testapp.Unsent, testapp.Unheard)
	}
	a := c.attempt(ctx, op, op.Key, twist)
	c.mu.Lock()
	defer c.mu.Unlock()
	op.answers = append(op.answers, answer{Answer: a, key: op.Key})
}

// checkPlans takes the order's own effect as the word on whether it committed.
func checkPlans(h *history) (f findings) {
	effects, plans := h.effectsByOperation(), groupBy(h.plans, func(p plan) name { return name{p.Tenant, p.ID} })
	for _, op := range h.operations {
		if op.Mode != testapp.Planned {
			continue
		}
		orders, own := len(effects[op.name()]), plans[op.name()]
		if len(own) != orders || len(own) == 1 && (own[0].State != "done" || own[0].HasPayloads) {
			f.add("%v committed %d times, and has the plans %+v", op.name(), orders, own)
		}
		for _, step := range op.Steps() {
			if n := (name{step.Tenant, step.Key}); len(effects[n]) != orders {
				f.add("%v (%s) has %d effects for %d orders", n, step.Mode, len(effects[n]), orders)
			}
		}
	}
	return f
}
