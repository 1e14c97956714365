package pg

import (
	"context"
	"database/sql"
)

// Target is where a statement runs: a [*Pool] or a [*Tx].
type Target interface{ target() (*Pool, *Tx) }

func (p *Pool) target() (*Pool, *Tx) { return p, nil }
func (t *Tx) target() (*Pool, *Tx)   { return t.pool, t }

// Job is one caller's share of a statement.
type Job[T any] struct {
	queue *queue[T]
	key   string
	args  []Value
	done  chan struct{}
	row   T
	err   error

	// Guarded by queue.mu:
	left     bool // the caller has gone, so the job is not sent again
	inFlight bool
	inDoubt  bool // an earlier sending went unanswered
	retries  int
}

// Do runs the statement for one job and returns the row that answers key, or
// [sql.ErrNoRows]. Jobs of one batch with the same key are sent once, with the
// first one's arguments. Keys also order a batch, and with it its row locks.
func (s *Statement[T]) Do(ctx context.Context, on Target, key string, args ...Value) (T, error) {
	p, t := on.target()
	if t != nil {
		return s.In(t, "", args...)
	}
	if ctx.Err() != nil {
		var none T
		return none, context.Cause(ctx)
	}
	return s.Start(p, key, args...).Wait(ctx)
}

// Start is Do without the wait.
func (s *Statement[T]) Start(p *Pool, key string, args ...Value) *Job[T] {
	q, ok := p.queues.Load(s)
	if !ok {
		q, _ = p.queues.LoadOrStore(s, &queue[T]{pool: p, statement: s})
	}
	j := &Job[T]{key: key, args: args, done: make(chan struct{}), err: sql.ErrNoRows}
	j.queue, _ = q.(*queue[T])
	j.queue.add(j)
	return j
}

// Wait returns the job's row, within the pool's timeout.
func (j *Job[T]) Wait(ctx context.Context) (T, error) {
	timer := startTimer(j.queue.pool.Timeout)
	defer stopTimer(timer)
	var cause error
	select {
	case <-j.done:
		return j.row, j.err
	case <-ctx.Done():
		cause = context.Cause(ctx)
	case <-timer.C:
		cause = ErrTimeout
		j.queue.pool.silent.Store(true)
	case <-j.queue.pool.closing:
		cause = ErrClosed
	}

	j.queue.mu.Lock()
	defer j.queue.mu.Unlock()
	select {
	case <-j.done:
		return j.row, j.err
	default:
	}
	j.left = true
	if j.inFlight || j.inDoubt {
		cause = inDoubtError{cause}
	}
	if !j.inFlight {
		j.args = nil
	}
	var none T
	return none, cause
}

func (j *Job[T]) end(err error) {
	if err != nil && j.inDoubt {
		err = inDoubtError{err}
	}
	j.err = err
	close(j.done)
}
