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

const upkeepEvery = time.Second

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
	if err := l.conn.open(ctx, l.pool); err != nil {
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
