package ledger

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

const (
	// lookEvery leaves time to start another process's plan within a second.
	lookEvery = 700 * time.Millisecond
	// resumeEvery is for keys that were settled by anything but this release's Resolve.
	resumeEvery = 2 * time.Second
	// stepGrace is how long a step may outlive the context of Execute.
	stepGrace = 5 * time.Second
)

// Execute runs submitted plans until ctx ends or the ledger shuts down, and then
// returns nil. Give it a goroutine in every process that has the handlers:
//
//	err := led.Execute(ctx, ledger.HandleCall("charge", charge), ledger.HandleApply("book", book))
//
// A plan's steps run in order, through [Ledger.Apply] and [Ledger.Call]. A step
// without a handler here is left to an executor that has one, and a dead
// executor's plan is taken over when its lease ends. See [WithPlanConcurrency]
// and [WithPlanRetries] for the limits.
//
// Cutting a Call short would leave its outcome unknown, so running steps get 5 s
// more before their contexts end; Execute waits for them. It outlasts any outage,
// and returns an error only if it cannot start.
func (l *Ledger) Execute(ctx context.Context, handlers ...Handler) error {
	byName, err := handlersByName(handlers)
	if err != nil {
		return err
	}
	if l.transactionOf(ctx) != nil || proposalOf(ctx) != nil {
		return invalid("Execute cannot run inside a transaction or an effect")
	}
	if l.plans.draining.Err() != nil {
		return errShuttingDown
	}
	if err := l.needSchema(ctx, plansSchema, "Execute"); err != nil {
		return err
	}
	l.plans.used.Store(true)

	steps, endSteps := context.WithCancel(context.WithoutCancel(ctx))
	defer endSteps()
	defer context.AfterFunc(l.plans.closed, endSteps)()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(min(stepGrace, l.lease), endSteps) })()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	defer context.AfterFunc(l.plans.draining, stop)()

	e := &executor{
		ledger: l, handlers: byName, alive: ctx, steps: steps, wake: make(chan struct{}, 1),
		queue: newPlanQueue(l.planConcurrency), connections: newSlots(applySlots(l.db.Stats().MaxOpenConnections)),
	}
	e.connectionFreed.L = &e.mu
	defer l.plans.add(e)()
	e.search()
	e.locked(func() { e.stopped = true })
	e.running.Wait()
	return nil
}

// applySlots leaves half of a pool to the host, unless that is too few to share.
func applySlots(poolSize int) int {
	if poolSize == 0 {
		return 8
	}
	return max(1, poolSize/2, min(3, poolSize-1))
}

// executor is one call of Execute. It finds due plans, queues them, and runs each
// on a goroutine of its own.
type executor struct {
	ledger   *Ledger
	handlers map[string]*Handler
	alive    context.Context // until no more steps may start
	steps    context.Context // until those that have started must end
	wake     chan struct{}
	troubled atomic.Bool // a plan could not be taken, so looking again at once would spin
	running  sync.WaitGroup

	mu              sync.Mutex
	queue           *planQueue
	connections     slots // for Apply steps, each of which holds one of the host's
	connectionFreed sync.Cond
	stopped         bool
}

func (e *executor) locked(do func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	do()
}

// search makes laps over the table, in which each tenant at each action gets one
// page at most. So a backlog, however long, delays the others by a page.
func (e *executor) search() {
	l, names := e.ledger, slices.Sorted(maps.Keys(e.handlers))
	tick := time.NewTicker(lookEvery)
	defer tick.Stop()
	for resumed := (time.Time{}); e.alive.Err() == nil; {
		awaiting, err := e.lap(names)
		if err == nil && awaiting && time.Since(resumed) >= resumeEvery {
			err, resumed = l.resumeSettled(e.alive), time.Now()
		}
		if err != nil && e.alive.Err() == nil && !errors.Is(err, pg.ErrLocked) {
			l.Report(e.steps, Event{Kind: EventPlan, Outcome: "error", Err: unavailable("find plans", err)})
		}
		wake := e.wake
		if e.troubled.Swap(false) || err != nil {
			wake = nil
		}
		select {
		case <-wake:
		case <-tick.C:
		case <-e.alive.Done():
		}
	}
}

func (e *executor) lap(names []string) (awaiting bool, err error) {
	for tenant := ""; len(names) > 0; {
		for !e.hasRoom() {
			if !pause(e.alive, maxLockPause) {
				return false, nil
			}
		}
		// After a full page come the later tenants of its last action, then the later actions.
		asked := names
		if tenant != "" {
			asked = names[:1]
		}
		due, err := e.ledger.store.DuePlans(e.alive, asked, tenant, e.queue.lineSize)
		if err != nil {
			return false, err
		}
		full := len(due.Plans) == e.queue.lineSize
		e.locked(func() {
			for i, plan := range due.Plans {
				e.queue.add(candidate{DuePlan: plan}, full && i == len(due.Plans)-1)
			}
			e.startPlans()
		})
		if awaiting = due.Awaiting; full {
			last := due.Plans[len(due.Plans)-1]
			names, tenant = names[slices.Index(names, last.Action):], last.Tenant
		} else {
			names, tenant = names[len(asked):], ""
		}
	}
	return awaiting, nil
}

func (e *executor) hasRoom() (room bool) {
	e.locked(func() { room = e.queue.hasRoom() })
	return room
}

// offer queues a plan that this process knows to be due, without a look.
func (e *executor) offer(c candidate) {
	e.locked(func() {
		if e.queue.hasRoom() {
			e.queue.add(c, false)
			e.startPlans()
		}
	})
}

func (e *executor) lookNow() {
	select {
	case e.wake <- struct{}{}:
	default:
	}
}

// startPlans starts all that can have a slot. The caller holds e.mu.
func (e *executor) startPlans() {
	for !e.stopped {
		c, ok, refill := e.queue.next()
		if !ok {
			return
		}
		if refill {
			e.lookNow()
		}
		e.running.Go(func() { e.serve(c) })
	}
}

// serve runs a plan in its slot, and offers it again if it is soon due again.
func (e *executor) serve(c candidate) {
	var again *candidate
	var after time.Duration
	defer func() {
		e.locked(func() {
			e.queue.done(c.PlanKey)
			e.startPlans()
		})
		if again != nil && after < 2*lookEvery {
			time.AfterFunc(after, func() { e.ledger.plans.offer(*again) })
		}
	}()
	again, after = e.runPlan(c)
}

// takeConnection waits for the tenant's turn at the host's pool.
func (e *executor) takeConnection(tenant string) (giveBack func()) {
	e.locked(func() {
		for !e.connections.take(tenant) {
			e.connectionFreed.Wait()
		}
	})
	return func() {
		e.locked(func() { e.connections.give(tenant) })
		e.connectionFreed.Broadcast()
	}
}
