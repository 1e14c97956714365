package pg

import (
	"database/sql"
	"runtime"
	"slices"
	"strings"
	"time"
)

// batch is the jobs that share one execution of a statement.
type batch[T any] struct {
	jobs  []*Job[T]
	size  int
	again bool // they have been sent before
	lone  bool // they have one key, and set out with no other batch of the queue in flight
}

func (q *queue[T]) run(l *lane) {
	p, start := q.pool, time.Now()
	err := l.connect(p.Timeout)
	b := q.gather()
	if len(b.jobs) == 0 {
		p.locked(func() { q.finish(nil, false, nil) })
		return
	}
	resend := false
	if err == nil {
		err = q.send(l.session, b)
		if misnamed(err) {
			p.misled.Store(true)
		}
		resend = disconnected(err) || misnamed(err) && l.session.tuned() || stale(err) && l.session.served
		l.session.served = l.session.served || err == nil
	}
	if err == nil {
		p.silent.Store(false)
	}
	p.outages.note(start, err, p.LongOutage)
	took := time.Since(start)
	p.locked(func() {
		if err == nil && q.key.class == small {
			p.distance.note(q.sent+len(q.waiting), took)
		}
		q.lone = q.lone && !b.lone
		q.finish(b.jobs, resend, err)
	})
	if resend || err != nil && !Refused(err) {
		l.hangUp(true)
	}
	p.Observe(q.statement.Name, len(b.jobs), took, err)
}

// gather lets callers that are ready to run join a batch that is already shared.
func (q *queue[T]) gather() batch[T] {
	q.pool.mu.Lock()
	defer q.pool.mu.Unlock()
	if len(q.waiting) > 1 {
		q.pool.mu.Unlock()
		runtime.Gosched()
		q.pool.mu.Lock()
	}
	return q.take()
}

type keyed[T any] struct {
	key string
	row T
}

// send runs the statement and, once it has committed, hands out the rows.
func (q *queue[T]) send(s *session, b batch[T]) error {
	jobs := b.jobs
	slices.SortStableFunc(jobs, func(a, b *Job[T]) int { return strings.Compare(a.key, b.key) })
	args := make([][]Value, 0, len(jobs))
	for i, j := range jobs {
		if i == 0 || j.key != jobs[i-1].key {
			args = append(args, j.args)
		}
	}
	shape, lockWait := alone, firstLockWait
	if len(args) > 1 {
		shape = batched
	}
	if b.again {
		lockWait = laterLockWait
	}
	// A bare statement on Citus has no lock timeout on its worker, so it must have no neighbours.
	bare := !b.again && (!q.pool.server.Citus || b.lone && q.key.class == small && !q.statement.Impatient)
	f := q.statement.form(q.pool, shape, len(args))
	values := f.bind(args...)
	answers, err := onTime(&s.conn, b.size, func() ([]keyed[T], error) {
		return runBatch(s, f, values, lockWait, bare, func(rows *sql.Rows) (a keyed[T], err error) {
			a.key, a.row, err = q.statement.Scan(rows)
			return a, err
		})
	})
	if err != nil {
		return err
	}
	for _, a := range answers {
		if shape == alone {
			a.key = jobs[0].key
		}
		i, _ := slices.BinarySearchFunc(jobs, a.key, func(j *Job[T], key string) int { return strings.Compare(j.key, key) })
		for ; i < len(jobs) && jobs[i].key == a.key; i++ {
			jobs[i].row, jobs[i].err = a.row, nil
		}
	}
	return nil
}
