// Package entity lines up one process's actions on an entity, so that they are
// served in order and only the first asks the database. Safety does not rest on
// it: the database's locks decide, also between processes.
package entity

import (
	"context"
	"slices"
	"sync"
	"time"
)

// Queues holds a queue for each entity that is in use. The zero value is ready.
type Queues struct {
	mu sync.Mutex
	// An entity is in the map while someone has its turn.
	waiting map[int64][]*waiter
}

type waiter struct {
	action int64
	called chan bool // true for the turn, false when there is no more need of it
}

// Turn is the right to go next on an entity.
type Turn struct {
	queues         *Queues
	entity, action int64
}

// Wait returns action's turn on entity. It returns nil if ctx ends or the
// deadline passes first, and if the same action is applied meanwhile: its
// duplicates need no turn, and can be looked up together.
func (q *Queues) Wait(ctx context.Context, entity, action int64, deadline time.Time) *Turn {
	w := q.join(entity, action)
	if w != nil && !q.await(ctx, entity, w, deadline) {
		return nil
	}
	return &Turn{q, entity, action}
}

// join returns nil if the turn is free, and then takes it.
func (q *Queues) join(entity, action int64) *waiter {
	q.mu.Lock()
	defer q.mu.Unlock()
	queue, taken := q.waiting[entity]
	if !taken {
		if q.waiting == nil {
			q.waiting = map[int64][]*waiter{}
		}
		q.waiting[entity] = nil
		return nil
	}
	w := &waiter{action, make(chan bool, 1)}
	q.waiting[entity] = append(queue, w)
	return w
}

func (q *Queues) await(ctx context.Context, entity int64, w *waiter, deadline time.Time) bool {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	select {
	case hasTurn := <-w.called:
		return hasTurn
	case <-ctx.Done():
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if i := slices.Index(q.waiting[entity], w); i >= 0 {
		q.waiting[entity] = slices.Delete(q.waiting[entity], i, i+1)
		return false
	}
	return <-w.called // it was called just now
}

// End passes the turn on. applied says whether its action now is. A nil turn
// has nothing to end.
func (t *Turn) End(applied bool) {
	if t == nil {
		return
	}
	q := t.queues
	q.mu.Lock()
	defer q.mu.Unlock()
	queue := slices.DeleteFunc(q.waiting[t.entity], func(w *waiter) bool {
		duplicate := applied && w.action == t.action
		if duplicate {
			w.called <- false
		}
		return duplicate
	})
	if len(queue) == 0 {
		delete(q.waiting, t.entity)
		return
	}
	queue[0].called <- true
	q.waiting[t.entity] = queue[1:]
}
