package ledger

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

// planSignals passes word between the parts of one process, so that they need
// not wait for their next look at the table. A signal that is lost costs only time.
type planSignals struct {
	used atomic.Bool // this process has submitted or executed

	draining, closed context.Context // end with Shutdown and with Close
	drain, close     context.CancelFunc

	mu        sync.Mutex
	executors []*executor // replaced, never changed
	watchers  map[store.PlanKey][]chan struct{}
}

func newPlanSignals() *planSignals {
	s := &planSignals{watchers: map[store.PlanKey][]chan struct{}{}}
	s.closed, s.close = context.WithCancel(context.Background())
	s.draining, s.drain = context.WithCancel(s.closed)
	return s
}

func (s *planSignals) add(e *executor) (remove func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.executors = append(slices.Clip(s.executors), e)
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.executors = slices.DeleteFunc(slices.Clone(s.executors), func(other *executor) bool { return other == e })
	}
}

func (s *planSignals) running() []*executor {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.executors
}

func (s *planSignals) executorFor(action string) *executor {
	for _, e := range s.running() {
		if e.handlers[action] != nil && e.alive.Err() == nil {
			return e
		}
	}
	return nil
}

func (s *planSignals) offer(c candidate) {
	if e := s.executorFor(c.Action); e != nil {
		e.offer(c)
	}
}

// A transaction that is not the ledger's shows only that its end has begun. So
// its plan is tried for again, at pauses that grow to commitWait.
const (
	commitWait  = 128 * time.Millisecond
	commitTries = 4
)

// offerAfter offers plan once t, which may be nil, has committed.
func (s *planSignals) offerAfter(t *transaction, plan store.DuePlan) {
	switch e := s.executorFor(plan.Action); {
	case e == nil:
	case t == nil:
		e.offer(candidate{DuePlan: plan})
	case t.ours:
		t.onEnd(func(committed bool) {
			if committed {
				s.offer(candidate{DuePlan: plan})
			}
		})
	default:
		go func() {
			for wait := time.Millisecond; wait < lookEvery && pause(e.alive, wait); wait += wait / 8 {
				if t.hasFinished() {
					s.offer(candidate{DuePlan: plan, tries: commitTries})
					return
				}
			}
		}()
	}
}

func (s *planSignals) lookNow() {
	for _, e := range s.running() {
		e.lookNow()
	}
}

// watch returns a channel that hears when an executor here gives the plan up.
func (s *planSignals) watch(key store.PlanKey) (told <-chan struct{}, stop func()) {
	c := make(chan struct{}, 1)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.watchers[key] = append(s.watchers[key], c)
	return c, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.watchers[key] = slices.DeleteFunc(s.watchers[key], func(other chan struct{}) bool { return other == c }); len(s.watchers[key]) == 0 {
			delete(s.watchers, key)
		}
	}
}

func (s *planSignals) tell(key store.PlanKey) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.watchers[key] {
		select {
		case c <- struct{}{}:
		default:
		}
	}
}
