package pg

import (
	"context"
	"time"
)

// task is one round trip's work for a lane.
type task interface {
	run(*lane)
	// yield lets the task's next round trip begin. It is called once after
	// run, or while run is still stalled.
	yield()
}

// lane is a goroutine with a connection. It keeps that connection, so that it
// can work when handlers hold all others, unless the pool is too small.
type lane struct {
	pool     *Pool
	conn     conn
	reserved bool
	prepared map[*template]bool
	replan   bool
	script   []byte
}

const (
	upkeepEvery  = time.Second
	maxKeptBytes = 1 << 20
)

func (l *lane) serve() {
	tick := time.NewTicker(upkeepEvery)
	defer tick.Stop()
	for {
		var next task
		select {
		case next = <-l.pool.ready:
		case <-tick.C:
			next = upkeep{}
		case <-l.pool.closing:
			l.hangUp(false)
			l.pool.stopped <- struct{}{}
			return
		}
		if !l.perform(next) {
			return
		}
	}
}

// perform runs t and reports whether the lane lives on. A lane that stalls is
// severed and replaced, since the call it is stuck in may never return.
func (l *lane) perform(t task) bool {
	watchdog := time.AfterFunc(l.pool.Timeout, func() {
		l.conn.sever()
		t.yield()
		(&lane{pool: l.pool}).serve()
	})
	t.run(l)
	if !watchdog.Stop() {
		l.hangUp(true)
		return false
	}
	if !l.reserved {
		l.hangUp(false)
	}
	t.yield()
	return true
}

func (l *lane) connect(wait time.Duration) error {
	if l.conn.Conn != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), wait)
	defer cancel()
	if err := l.conn.open(ctx, l.pool.db); err != nil {
		return err
	}
	l.reserved = l.pool.reserve(false, true)
	l.prepared = map[*template]bool{}
	return nil
}

func (l *lane) hangUp(broken bool) {
	if l.conn.Conn != nil {
		l.conn.close(broken)
		l.reserved = l.pool.reserve(l.reserved, false)
	}
}

// prepare reports whether t can be executed by name on this connection.
func (l *lane) prepare(t *template) (bool, error) {
	if !l.reserved || l.pool.inline.Load() {
		return false, nil
	}
	if !l.prepared[t] {
		_, err := l.conn.ExecContext(context.Background(), "PREPARE "+t.name+" AS "+t.text)
		if err != nil && Code(err) != duplicateStatement {
			return false, err
		}
		l.prepared[t] = true
	}
	return true, nil
}

// write returns the script for a batch. All of it is one transaction, whose
// settings last no longer, so none can leak through a pooler.
func (l *lane) write(t *template, jobs [][]Value, lockWait string) (string, error) {
	prepared, err := l.prepare(t)
	if err != nil {
		return "", err
	}
	s := append(l.script[:0], "SET TRANSACTION ISOLATION LEVEL READ COMMITTED;"...)
	if l.pool.citus {
		s = append(s, "SET LOCAL citus.propagate_set_commands=local;"...)
	}
	s = append(append(append(s, "SET LOCAL lock_timeout="...), lockWait...), ';')
	// Every statement finds its rows by key, however small the table looks.
	s = append(s, "SET LOCAL enable_seqscan=off;SET LOCAL jit=off;"...)
	if prepared {
		s = append(s, "SET LOCAL plan_cache_mode=force_generic_plan;"...)
		if l.replan {
			s, l.replan = append(s, "DISCARD PLANS;"...), false
		}
	}
	s = t.appendBatch(s, jobs, prepared)
	if cap(s) <= maxKeptBytes {
		l.script = s
	}
	return string(s), nil
}

// upkeep has a lane take a connection before it needs one, follow a change in
// the pool's size, and drop plans that its tables may have outgrown.
type upkeep struct{}

func (upkeep) yield() {}

func (upkeep) run(l *lane) {
	l.replan = true
	if l.conn.Conn != nil {
		l.reserved = l.pool.reserve(l.reserved, true)
	} else if l.pool.reserve(false, true) {
		l.pool.reserve(true, false)
		_ = l.connect(upkeepEvery) // the next batch reports a failure
	}
}
