package pg

import (
	"cmp"
	"database/sql"
	"runtime"
	"slices"
	"strings"
	"sync"
	"time"
)

// queue is the group commit of one statement: while a batch is in flight, jobs
// gather, and they go together as soon as it is back.
type queue[T any] struct {
	pool      *Pool
	statement *Statement[T]

	mu        sync.Mutex
	waiting   []*Job[T]
	again     [][]*Job[T] // parts of batches that failed
	wentAgain bool        // the two take turns
	scheduled bool
}

const (
	maxWaiting    = 1 << 14
	maxBatch      = 256
	maxBatchBytes = 1 << 20

	// How many milliseconds a batch waits for a row. Both are far below
	// deadlock_timeout; the second only has to find the row that is locked.
	firstLockWait = "20"
	laterLockWait = "1"

	// maxResends lets a job outlast a pool full of dead idle connections.
	maxResends   = 64
	maxLockPause = 250 * time.Millisecond
)

func (q *queue[T]) add(j *Job[T]) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.waiting) >= maxWaiting {
		j.end(errQueueFull)
		return
	}
	q.waiting = append(q.waiting, j)
	q.schedule()
}

func (q *queue[T]) schedule() {
	if !q.scheduled && len(q.waiting)+len(q.again) > 0 {
		q.scheduled = true
		q.pool.ready <- q
	}
}

func (q *queue[T]) yield() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.scheduled = false
	q.schedule()
}

func (q *queue[T]) run(l *lane) {
	start := time.Now()
	err := l.connect(q.pool.Timeout)
	q.gather()
	batch, lockWait := q.take()
	if len(batch) == 0 {
		return
	}
	sent := err == nil
	if sent {
		err = q.send(l, batch, lockWait)
	}
	if err != nil && !Refused(err) {
		l.hangUp(true)
	}
	if err == nil {
		q.pool.silent.Store(false)
	}
	q.pool.outages.note(start, err, q.pool.LongOutage)
	q.finish(batch, sent, err)
	q.pool.Observe(q.statement.Name, len(batch), time.Since(start), err)
}

// gather lets callers that are ready to run join a batch that is already shared.
func (q *queue[T]) gather() {
	q.mu.Lock()
	shared := len(q.waiting) > 1
	q.mu.Unlock()
	if shared {
		runtime.Gosched()
	}
}

// take returns the next batch, without the jobs that nobody waits for.
func (q *queue[T]) take() (batch []*Job[T], lockWait string) {
	q.mu.Lock()
	defer q.mu.Unlock()
	source, lockWait := &q.waiting, firstLockWait
	q.wentAgain = len(q.again) > 0 && (!q.wentAgain || len(q.waiting) == 0)
	if q.wentAgain {
		source, lockWait = &q.again[0], laterLockWait
		q.again = q.again[1:]
	}
	limit := cmp.Or(q.statement.MaxBatch, maxBatch)
	batch = make([]*Job[T], 0, min(limit, len(*source)))
	taken, bytes := 0, 0
	for _, j := range *source {
		if !q.wentAgain && (len(batch) == limit || bytes > maxBatchBytes) {
			break
		}
		taken++
		if j.left {
			j.end(ErrTimeout)
			continue
		}
		j.inFlight = true
		batch, bytes = append(batch, j), bytes+sizeOf(j.args)
	}
	*source = slices.Delete(*source, 0, taken)
	return batch, lockWait
}

type keyed[T any] struct {
	key string
	row T
}

// send makes one round trip and, once it has committed, hands out the rows.
func (q *queue[T]) send(l *lane, batch []*Job[T], lockWait string) error {
	slices.SortStableFunc(batch, func(a, b *Job[T]) int { return strings.Compare(a.key, b.key) })
	args := make([][]Value, 0, len(batch))
	for i, j := range batch {
		if i == 0 || j.key != batch[i-1].key {
			args = append(args, j.args)
		}
	}
	answers, err := runBatch(l, q.statement.parsed(), args, lockWait, func(rows *sql.Rows) (a keyed[T], err error) {
		a.key, a.row, err = q.statement.Scan(rows)
		return a, err
	})
	for _, a := range answers {
		i, _ := slices.BinarySearchFunc(batch, a.key, func(j *Job[T], key string) int {
			return strings.Compare(j.key, key)
		})
		for ; i < len(batch) && batch[i].key == a.key; i++ {
			batch[i].row, batch[i].err = a.row, nil
		}
	}
	return err
}

// finish answers the batch's jobs, or sends them again where that can help.
func (q *queue[T]) finish(batch []*Job[T], sent bool, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	defer q.schedule() // a lane that stalled has yielded already
	broke := sent && disconnected(err)
	for _, j := range batch {
		j.inFlight, j.inDoubt = false, j.inDoubt || broke
	}
	first := batch[0]
	switch {
	case err == nil:
		for _, j := range batch {
			j.end(j.err)
		}
	case Code(err) == unknownStatement:
		// A pooler has moved us to another server connection.
		q.pool.inline.Store(true)
		q.again = append(q.again, batch)
	case broke && first.retries < maxResends:
		for _, j := range batch {
			j.retries++
		}
		q.again = append(q.again, batch)
	case Refused(err) && len(batch) > 1:
		// Halving finds the job at fault and lets its neighbours through.
		q.again = append(q.again, batch[:len(batch)/2], batch[len(batch)/2:])
	case contended(err) && !q.statement.Impatient:
		first.retries++
		time.AfterFunc(min(time.Duration(first.retries*first.retries)*time.Millisecond, maxLockPause), func() {
			q.mu.Lock()
			defer q.mu.Unlock()
			q.again = append(q.again, batch)
			q.schedule()
		})
	case contended(err):
		first.end(ErrLocked)
	default:
		for _, j := range batch {
			j.end(err)
		}
	}
}
