package ledger_test

import (
	"context"
	"sync"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

var quickRetries = ledger.WithPlanRetries(3, time.Millisecond)

func step(name, key string) ledger.Action {
	return ledger.Action{Tenant: "acme", Key: key, Name: name, Payload: []byte(`{"for":"` + key + `"}`)}
}

// execute runs an executor until stop, which waits for it.
func (w *world) execute(led *ledger.Ledger, handlers ...ledger.Handler) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		if err := led.Execute(ctx, handlers...); err != nil {
			w.Errorf("Execute: %v", err)
		}
	})
	stop = func() {
		cancel()
		running.Wait()
	}
	w.Cleanup(stop)
	return stop
}

func (w *world) submit(led *ledger.Ledger, id string, steps ...ledger.Action) {
	w.Helper()
	w.ok(led.Submit(w.Context(), id, steps...))
}

// planWhen waits until acme's plan is as holds wants it.
func (w *world) planWhen(led *ledger.Ledger, id string, holds func(ledger.Plan) bool) (p ledger.Plan) {
	w.Helper()
	w.until("plan "+id+" has moved", func() bool {
		var err error
		p, err = led.Plan(w.Context(), "acme", id)
		w.ok(err)
		return holds(p)
	})
	return p
}

func (w *world) planIn(led *ledger.Ledger, id string, state ledger.PlanState) ledger.Plan {
	w.Helper()
	return w.planWhen(led, id, func(p ledger.Plan) bool { return p.State == state })
}

func books(name string) ledger.Handler {
	return ledger.HandleApply(name, func(ctx context.Context, tx *sqlx.Tx, _ ledger.Action) (any, error) { return insert(ctx, tx) })
}

// answers is a Call handler that returns errs in turn, and then succeeds.
func answers(name string, errs []error, options ...ledger.CallOption) ledger.Handler {
	next := make(chan error, len(errs))
	for _, err := range errs {
		next <- err
	}
	close(next)
	return ledger.HandleCall(name, func(context.Context, ledger.Attempt, ledger.Action) (any, error) { return "sent", <-next }, options...)
}

// gate is a Call handler whose steps tell that they are inside, and wait there.
type gate struct {
	inside chan ledger.Action
	opened chan struct{}
	open   func()
}

func newGate() *gate {
	g := &gate{inside: make(chan ledger.Action, 1000), opened: make(chan struct{})}
	g.open = sync.OnceFunc(func() { close(g.opened) })
	return g
}

func (g *gate) pass(ctx context.Context, a ledger.Action) (any, error) {
	g.inside <- a
	select {
	case <-g.opened:
		return "passed", nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (g *gate) handler(name string) ledger.Handler {
	return ledger.HandleCall(name, func(ctx context.Context, _ ledger.Attempt, a ledger.Action) (any, error) { return g.pass(ctx, a) })
}
