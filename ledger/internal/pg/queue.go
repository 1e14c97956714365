package pg

import (
	"cmp"
	"slices"
	"strings"
	"time"
)

// queue is the group commit of one statement: while a batch is in flight, jobs
// gather, and they go together as soon as it is back. Pool.mu guards it.
type queue[T any] struct {
	pool      *Pool
	statement *Statement[T]
	key       queueKey
	limit     int // of jobs in a batch

	waiting   []*Job[T]
	again     [][]*Job[T] // parts of batches that failed
	wentAgain bool        // the two take turns
	scheduled bool
	inFlight  int  // batches
	sent      int  // their jobs
	lone      bool // is true of one of them
}

// queueKey says which jobs may share a batch.
type queueKey struct {
	sql    *string
	class  class
	tenant string // on Citus
}

// class keeps a job from waiting behind much larger ones.
type class uint8

const (
	small class = iota
	large
	huge
)

const (
	maxWaiting    = 1 << 14
	maxBatch      = 256
	maxBatchBytes = 256 << 10
	maxSmallBytes = 8 << 10
	// With n jobs on their way to a far database, the next batch needs (n/fewJobs)² of them.
	fewJobs = 8

	// maxResends lets a job outlast a pool full of dead idle connections.
	maxResends   = 64
	maxLockPause = 250 * time.Millisecond
)

func (s *Statement[T]) queueFor(p *Pool, j *Job[T]) *queue[T] {
	key := queueKey{sql: &s.SQL}
	if j.size > maxBatchBytes {
		key.class = huge
	} else if j.size > maxSmallBytes {
		key.class = large
	}
	if p.server.Citus && hasTenant(s.Params) {
		key.tenant = j.args[0].text
	}
	q, ok := p.queues[key].(*queue[T])
	if !ok {
		q = &queue[T]{pool: p, statement: s, key: key, limit: cmp.Or(s.MaxBatch, maxBatch)}
		if !strings.Contains(s.SQL, "{") {
			q.limit = 1
		}
		p.queues[key] = q
	}
	return q
}

func (q *queue[T]) add(j *Job[T]) {
	if len(q.waiting) >= maxWaiting {
		j.end(errQueueFull)
		return
	}
	q.waiting = append(q.waiting, j)
	q.schedule()
}

// maySend reports whether another batch may set out beside those in flight. Next
// to the database it would only split the same jobs over more commits. Far from
// it a job goes at once, until so many are in flight that sharing pays again.
func (q *queue[T]) maySend() bool {
	switch p := q.pool; {
	case q.inFlight == 0:
		return true
	case q.key.class == huge:
		return false
	case p.server.Citus: // where a lone batch has no lock timeout, and must hold up no other
		return q.inFlight < 2 && (q.lone || q.key.class == large || p.distance.far())
	case p.distance.far():
		return len(q.again) > 0 || len(q.waiting) >= q.sent*q.sent/(fewJobs*fewJobs)
	}
	return q.key.class == large && q.inFlight < 2
}

func (q *queue[T]) schedule() {
	switch empty := len(q.waiting)+len(q.again) == 0; {
	case q.scheduled:
	case !empty && q.maySend():
		q.scheduled = true
		q.pool.dispatch(q)
	case empty && q.inFlight == 0 && q.key.tenant != "" && q.pool.queues[q.key] == task(q):
		delete(q.pool.queues, q.key)
	}
}

// take returns the next batch, without the jobs that nobody waits for.
func (q *queue[T]) take() (b batch[T]) {
	source := &q.waiting
	q.wentAgain = len(q.again) > 0 && (!q.wentAgain || len(q.waiting) == 0)
	if q.wentAgain {
		source, q.again = &q.again[0], q.again[1:]
	}
	b.jobs = make([]*Job[T], 0, min(q.limit, len(*source)))
	taken := 0
	for _, j := range *source {
		if !q.wentAgain && (len(b.jobs) == q.limit || b.size > maxBatchBytes && j.key != b.jobs[0].key) {
			break
		}
		taken++
		if j.left {
			j.end(ErrTimeout)
			continue
		}
		j.inFlight = true
		b.jobs, b.size = append(b.jobs, j), b.size+j.size
	}
	*source = slices.Delete(*source, 0, taken)
	b.again = q.wentAgain
	b.lone = q.inFlight == 0 && len(b.jobs) > 0 && !slices.ContainsFunc(b.jobs, func(j *Job[T]) bool { return j.key != b.jobs[0].key })
	q.lone, q.scheduled = q.lone || b.lone, false
	q.count(1, len(b.jobs))
	return b
}

// count notes a batch that sets out or has come back.
func (q *queue[T]) count(n, jobs int) {
	q.sent += jobs
	if q.inFlight += n; q.key.class != small {
		q.pool.bulky += n
	}
	q.schedule()
}

// finish answers the batch's jobs, or sends them again where that can help.
func (q *queue[T]) finish(jobs []*Job[T], resend bool, err error) {
	defer q.count(-1, -len(jobs))
	for _, j := range jobs {
		j.inFlight, j.inDoubt = false, j.inDoubt || resend && disconnected(err)
	}
	switch {
	case err == nil || len(jobs) == 0:
		for _, j := range jobs {
			j.end(j.err)
		}
	case resend && jobs[0].retries < maxResends:
		for _, j := range jobs {
			j.retries++
		}
		q.again = append(q.again, jobs)
	case Refused(err) && len(jobs) > 1:
		// Halving finds the job at fault and lets its neighbours through.
		q.again = append(q.again, jobs[:len(jobs)/2], jobs[len(jobs)/2:])
	case contended(err) && !q.statement.Impatient:
		jobs[0].retries++
		time.AfterFunc(min(time.Duration(jobs[0].retries*jobs[0].retries)*time.Millisecond, maxLockPause), func() {
			q.pool.locked(func() {
				q.again = append(q.again, jobs)
				q.schedule()
			})
		})
	case contended(err):
		jobs[0].end(ErrLocked)
	default:
		for _, j := range jobs {
			j.end(err)
		}
	}
}
