package ledger

import (
	"cmp"
	"context"
	"fmt"

	"github.com/jmoiron/sqlx"
)

// Step is one action of a plan, with its effect.
type Step struct {
	err error
	run func(context.Context, *Ledger) (Receipt, error)
}

// ApplyStep is a step that is run by [Ledger.Apply].
func ApplyStep(a Action, effect func(context.Context, *sqlx.Tx) (any, error)) Step {
	if effect == nil {
		return Step{err: invalid("ApplyStep needs an effect")}
	}
	return Step{a.check(), func(ctx context.Context, l *Ledger) (Receipt, error) { return l.Apply(ctx, a, effect) }}
}

// CallStep is a step that is run by [Ledger.Call].
func CallStep(a Action, effect func(context.Context, Attempt) (any, error), options ...CallOption) Step {
	_, err := newCallConfig(effect, options)
	return Step{cmp.Or(a.check(), err), func(ctx context.Context, l *Ledger) (Receipt, error) {
		return l.Call(ctx, a, effect, options...)
	}}
}

// RunPlan runs steps in order and returns their receipts, each of which
// carries planID. A DEDUP does not stop the rest. An error does; the last
// receipt is then the failed step's, if it left one, and running the plan again
// finishes it. A plan with an invalid step runs none.
func (l *Ledger) RunPlan(ctx context.Context, planID string, steps ...Step) ([]Receipt, error) {
	if err := requireText("plan ID", planID, maxName); err != nil {
		return nil, err
	}
	atStep := func(i int, err error) error { return fmt.Errorf("plan %q, step %d: %w", planID, i+1, err) }
	for i, step := range steps {
		if step.err != nil {
			return nil, atStep(i, step.err)
		}
		if step.run == nil {
			return nil, atStep(i, invalid("a step comes from ApplyStep or CallStep"))
		}
	}
	done, err := l.admit(ctx)
	if err != nil {
		return nil, err
	}
	defer done()
	ctx = context.WithValue(ctx, planKey{}, planID)
	receipts := make([]Receipt, 0, len(steps))
	for i, step := range steps {
		r, err := step.run(ctx, l)
		if r.Disposition != "" {
			receipts = append(receipts, r)
		}
		if err != nil {
			return receipts, atStep(i, err)
		}
	}
	return receipts, nil
}

type planKey struct{}

func planOf(ctx context.Context) string {
	id, _ := ctx.Value(planKey{}).(string)
	return id
}
