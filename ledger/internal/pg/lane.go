package pg

import (
	"slices"
	"time"
)

// task is one round trip's work for a lane.
type task interface{ run(*lane) }

// lane is a goroutine with a connection. A standing lane keeps its connection,
// so that it can work when handlers hold all others, unless the pool is too
// small. An extra lane lives only while it has work and the pool has room.
type lane struct {
	pool     *Pool
	extra    bool
	tasks    chan task
	session  *session
	reserved bool
	worked   time.Time
	relief   chan *session // brings the next session, while one is being fetched
}

const (
	upkeepEvery = 500 * time.Millisecond
	// An extra lane looks often whether handlers need its connection.
	extraUpkeepEvery = 10 * time.Millisecond
	extraLingers     = 2 * time.Second
)

// dispatch gives t to an idle lane, or leaves it for the next that is. p.mu is held.
func (p *Pool) dispatch(t task) {
	if last := len(p.idle) - 1; last >= 0 {
		p.idle[last].tasks <- t
		p.idle = p.idle[:last]
		return
	}
	p.ready = append(p.ready, t)
	if !p.hiring && p.open.Err() == nil && (p.distance.far() || p.server.Citus || p.bulky > 0) && p.lanes < maxLanes {
		p.hiring = true
		p.lanes++
		p.running.Go(p.hire)
	}
}

// hire runs an extra lane, if the pool has room. No job waits for it to connect,
// nor to ask the pool, which is locked while a statement of the host's closes.
func (p *Pool) hire() {
	if p.spare() <= 0 {
		p.locked(func() { p.hiring, p.lanes = false, p.lanes-1 })
		return
	}
	s, err := p.connect(p.Timeout, true)
	if err != nil {
		select {
		case <-time.After(upkeepEvery):
		case <-p.open.Done():
		}
	}
	p.locked(func() { p.hiring = false })
	if err == nil {
		(&lane{pool: p, extra: true, session: s, worked: time.Now()}).serve(extraUpkeepEvery)
	}
	p.locked(func() { p.lanes-- })
}

func (l *lane) serve(upkeepEvery time.Duration) {
	p, tick := l.pool, time.NewTicker(upkeepEvery)
	defer tick.Stop()
	defer l.retire()
	l.tasks = make(chan task, 1)
	for p.open.Err() == nil {
		p.locked(l.offer)
		due := false
		select {
		case t := <-l.tasks:
			l.perform(t)
			continue
		case next := <-l.relief:
			l.relieve(next)
		case <-tick.C:
			due = true
		case <-p.open.Done():
		}
		p.locked(func() { p.idle = slices.DeleteFunc(p.idle, func(idle *lane) bool { return idle == l }) })
		if len(l.tasks) > 0 {
			l.perform(<-l.tasks)
		}
		if due && !l.upkeep() {
			return
		}
	}
}

// offer takes the next task, or joins the idle lanes. The standing ones are
// asked first, so that extra ones run out of work.
func (l *lane) offer() {
	switch p := l.pool; {
	case l.extra && l.session == nil: // upkeep ends it
	case len(p.ready) > 0:
		l.tasks <- p.ready[0]
		p.ready = slices.Delete(p.ready, 0, 1)
	case l.extra:
		p.idle = slices.Insert(p.idle, slices.IndexFunc(append(p.idle, nil), func(idle *lane) bool { return idle == nil || !idle.extra }), l)
	default:
		p.idle = append(p.idle, l)
	}
}

func (l *lane) perform(t task) {
	t.run(l)
	if l.worked = time.Now(); !l.extra && !l.reserved {
		l.hangUp(false)
	}
}

func (l *lane) connect(wait time.Duration) (err error) {
	if l.session != nil && l.session.tuned() && !l.pool.isDirect() {
		l.hangUp(true)
	}
	if l.session == nil {
		l.reserved = l.pool.reserve(l.reserved, !l.extra)
		l.session, err = l.pool.connect(wait, l.reserved)
	}
	return err
}

func (l *lane) hangUp(broken bool) {
	if l.session != nil {
		l.session.hangUp(broken)
		l.session = nil
	}
}

// upkeep has a lane follow the pool's size and lifetimes, and take a connection
// before it needs one. It reports whether the lane lives on.
func (l *lane) upkeep() bool {
	if l.session != nil && l.session.replan(l.worked) != nil {
		l.hangUp(true)
	}
	p, s := l.pool, l.session
	if l.extra {
		return s != nil && time.Since(l.worked) < extraLingers && p.spare() >= 0 && !p.overdue(s.opened)
	}
	switch l.reserved = p.reserve(l.reserved, true); {
	case !l.reserved:
		l.hangUp(false)
	case s == nil:
		_ = l.connect(upkeepEvery) // the next batch reports a failure
	case l.relief == nil && p.overdue(s.opened):
		// The next comes first, or a handler could take the lane's place.
		relief := make(chan *session, 1)
		l.relief = relief
		go func() {
			next, _ := p.connect(p.Timeout, true) // nil leaves the old one in service
			relief <- next
		}()
	}
	return true
}

func (l *lane) relieve(next *session) {
	if l.relief = nil; next == nil {
		return
	}
	if old := l.session; old != nil {
		l.pool.running.Go(func() { old.hangUp(false) })
	}
	l.session = next
}

func (l *lane) retire() {
	if l.relief != nil {
		l.relieve(<-l.relief)
	}
	l.hangUp(false)
	l.pool.reserve(l.reserved, false)
}
