package pg

import (
	"context"
	"database/sql"
	"slices"
)

// Target is where a statement runs: a [*Pool] or a [*Tx].
type Target interface{ target() (*Pool, *Tx) }

func (p *Pool) target() (*Pool, *Tx) { return p, nil }
func (t *Tx) target() (*Pool, *Tx)   { return t.conn.pool, t }

// Job is one caller's share of a statement.
type Job[T any] struct {
	queue *queue[T]
	key   string
	args  []Value
	size  int
	done  chan struct{}
	row   T
	err   error

	// Guarded by Pool.mu:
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
		return s.In(t, args...)
	}
	if ctx.Err() != nil {
		var none T
		return none, context.Cause(ctx)
	}
	return s.Start(p, key, args...).Wait(ctx)
}

// Start is Do without the wait.
func (s *Statement[T]) Start(p *Pool, key string, args ...Value) *Job[T] {
	j := &Job[T]{key: key, args: args, size: sizeOf(args), done: make(chan struct{}), err: sql.ErrNoRows}
	p.mu.Lock()
	defer p.mu.Unlock()
	j.queue = s.queueFor(p, j)
	j.queue.add(j)
	return j
}

// Wait returns the job's row, within the pool's timeout. A huge job that is on
// its way gets the time that its bytes need, or it would be sent again and again.
func (j *Job[T]) Wait(ctx context.Context) (T, error) {
	p := j.queue.pool
	timer := startTimer(p.Timeout)
	defer stopTimer(timer)
	var cause error
	for extended := j.queue.key.class != huge; cause == nil; extended = true {
		select {
		case <-j.done:
			return j.row, j.err
		case <-ctx.Done():
			cause = context.Cause(ctx)
		case <-p.open.Done():
			cause = ErrClosed
		case <-timer.C:
			if !extended && j.isInFlight() {
				timer.Reset(p.timeFor(j.size))
				continue
			}
			cause = ErrTimeout
			p.silent.Store(true)
		}
	}
	return j.leave(cause)
}

func (j *Job[T]) isInFlight() (inFlight bool) {
	j.queue.pool.locked(func() { inFlight = j.inFlight })
	return inFlight
}

func (j *Job[T]) leave(cause error) (none T, _ error) {
	j.queue.pool.mu.Lock()
	defer j.queue.pool.mu.Unlock()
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
	if i := slices.Index(j.queue.waiting, j); i >= 0 {
		j.queue.waiting = slices.Delete(j.queue.waiting, i, i+1)
	}
	return none, cause
}

func (j *Job[T]) end(err error) {
	if err != nil && j.inDoubt {
		err = inDoubtError{err}
	}
	j.err = err
	close(j.done)
}
