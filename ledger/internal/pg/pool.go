package pg

import (
	"context"
	"database/sql"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jmoiron/sqlx"
)

// Config is what a Pool needs beside its database.
type Config struct {
	// Timeout bounds every wait for the database.
	Timeout time.Duration
	// LongOutage is the shortest silence that Recovered tells of.
	LongOutage time.Duration
	// Observe hears of every batch.
	Observe func(statement string, jobs int, took time.Duration, err error)
	// InTx lists the statements that are worth preparing for transactions.
	InTx []Preparable
}

// Pool divides the host's connections between lanes, which serve the ledger's
// own statements, and transactions.
type Pool struct {
	Config
	db *sqlx.DB

	queues  sync.Map      // *Statement[T] -> *queue[T]
	ready   chan task     // holds each queue at most once, and one read
	reading chan struct{} // lets one read at a time onto the lanes
	txSlots chan struct{} // keeps transactions off the lanes' share; nil if unlimited
	citus   bool
	inline  atomic.Bool // set behind a pooler, where prepared statements do not hold
	set     *preparedSet
	silent  atomic.Bool // from a timeout until the next batch is answered
	dials   dials
	outages outages
	starved atomic.Int32 // transactions that have long been waiting to begin

	lanes   int
	closing chan struct{}
	stopped chan struct{} // takes one value from each lane
}

const (
	maxTasks = 64
	// twoLanesFrom is the pool size that can spare a second connection.
	twoLanesFrom = 8
)

// NewPool returns a Pool that can Read. Start readies it for the rest.
func NewPool(db *sqlx.DB, config Config) *Pool {
	return &Pool{
		Config:  config,
		db:      db,
		set:     newPreparedSet(config.InTx),
		ready:   make(chan task, maxTasks),
		reading: make(chan struct{}, 1),
		closing: make(chan struct{}),
		stopped: make(chan struct{}, 2),
	}
}

// Start reserves the lanes' connections and sets the lanes to work.
func (p *Pool) Start(ctx context.Context, citus bool) {
	p.citus, p.outages.answered = citus, time.Now()
	p.lanes = 1
	size := p.size()
	if size == 0 || size >= twoLanesFrom {
		p.lanes = 2
	}
	if size > 0 {
		p.txSlots = make(chan struct{}, max(1, size-p.lanes))
	}
	reserved := make(chan struct{}, p.lanes)
	for range p.lanes {
		go func() {
			l := &lane{pool: p}
			alive := l.perform(upkeep{})
			reserved <- struct{}{}
			if alive {
				l.serve()
			}
		}()
	}
	ctx, cancel := context.WithTimeout(ctx, p.Timeout)
	defer cancel()
	for range p.lanes {
		select {
		case <-reserved:
		case <-ctx.Done(): // the lanes keep trying
		}
	}
}

// Close fails the jobs that wait and gives the lanes' connections back.
func (p *Pool) Close() {
	close(p.closing)
	for range p.lanes {
		<-p.stopped
	}
}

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
