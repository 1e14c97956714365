package pg

import (
	"database/sql"
	"sync"
	"time"
)

// Single reports whether the pool has one connection, so that nothing else can
// run while a transaction is open.
func (p *Pool) Single() bool { return p.size() == 1 }

// Crowded reports whether n connections are over half of a pool that
// transactions are queuing for.
func (p *Pool) Crowded(n int) bool {
	return p.starved.Load() > 0 && p.size() > 0 && n > max(1, p.size()/2)
}

// Shares reports whether both take their connections from the same database.
func (p *Pool) Shares(other *Pool) bool { return p.db.DB == other.db.DB }

func (p *Pool) size() int { return p.db.Stats().MaxOpenConnections }

func (p *Pool) exhausted() bool {
	stats := p.db.Stats()
	return stats.MaxOpenConnections > 0 && stats.InUse >= stats.MaxOpenConnections
}

// spare is how many connections extra lanes may still take or, below zero, must
// give back: a quarter of the pool stays free for handlers. A pool whose limit is
// out of sight has none to spare.
func (p *Pool) spare() int {
	stats := p.db.Stats()
	size := stats.MaxOpenConnections
	if size == 0 && p.link.keepsIdle {
		size = maxLanes
	}
	return size - stats.InUse - max(1, size/4)
}

// The bounds on how long a lane keeps one connection.
const (
	minTerm = 250 * time.Millisecond
	maxTerm = time.Minute
)

// lifetimes watches the pool close connections for their age. database/sql does
// not tell its limit, and applies it only to a connection that is given back.
type lifetimes struct {
	mu     sync.Mutex
	closed int64
	since  time.Time
}

// overdue reports whether a connection that was taken at that time should go
// back. Terms double for as long as the pool finds no connection too old.
func (p *Pool) overdue(taken time.Time) bool {
	l := &p.lifetimes
	l.mu.Lock()
	defer l.mu.Unlock()
	if closed := p.db.Stats().MaxLifetimeClosed; closed != l.closed || l.since.IsZero() {
		l.closed, l.since = closed, time.Now()
	}
	return time.Since(taken) >= min(max(time.Since(l.since)/2, minTerm), maxTerm)
}

// reservations counts the connections that lanes keep from each database, so
// that several ledgers together never take more than half of a pool.
var reservations = struct {
	sync.Mutex
	count map[*sql.DB]int
}{count: map[*sql.DB]int{}}

// reserve reports whether a lane may keep a connection from now on. had says
// whether it kept one so far, and wants whether it would like to.
func (p *Pool) reserve(had, wants bool) bool {
	reservations.Lock()
	defer reservations.Unlock()
	n, size := reservations.count[p.db.DB], p.size()
	if had {
		n--
	}
	granted := wants && (size == 0 || n < size/2)
	if granted {
		n++
	}
	reservations.count[p.db.DB] = n
	if n == 0 {
		delete(reservations.count, p.db.DB)
	}
	return granted
}
