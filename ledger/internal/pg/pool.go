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
	// Timeout bounds every wait for the database. Many bytes get more time.
	Timeout time.Duration
	// LongOutage is the shortest silence that Recovered tells of.
	LongOutage time.Duration
	// Observe hears of every batch.
	Observe func(statement string, jobs int, took time.Duration, err error)
}

// Server is what statements must allow for on the other side.
type Server struct {
	Citus, LZ4 bool
	// Qualify makes SQL independent of the search path.
	Qualify func(sql string) string
}

// Pool divides the host's connections between lanes, which serve the ledger's
// own statements, and transactions.
type Pool struct {
	Config
	db     *sqlx.DB
	link   link
	server Server
	forms  sync.Map // formKey -> *form

	mu       sync.Mutex // guards these, the queues and their jobs
	queues   map[queueKey]task
	ready    []task // waiting for a lane
	idle     []*lane
	lanes    int
	hiring   bool
	bulky    int // batches of large jobs in flight
	distance distance

	reading   chan struct{} // lets one read at a time onto the lanes; nil before Start
	txSlots   chan struct{} // keeps transactions off the lanes' share; nil if unlimited
	txForms   txForms
	misled    atomic.Bool // a link that seemed direct has mixed up prepared statements
	silent    atomic.Bool // from a timeout until the next batch is answered
	dials     dials
	outages   outages
	lifetimes lifetimes
	starved   atomic.Int32 // transactions that have long been waiting to begin

	open    context.Context // ends with Close
	close   context.CancelCauseFunc
	running sync.WaitGroup
}

const (
	maxLanes = 16
	// twoLanesFrom is the pool size that can spare a second connection.
	twoLanesFrom = 8
)

func newPool(db *sqlx.DB, config Config) *Pool {
	p := &Pool{Config: config, db: db, queues: map[queueKey]task{}}
	p.txForms.all = map[*form]*sql.Stmt{}
	p.server.Qualify = func(sql string) string { return sql }
	p.open, p.close = context.WithCancelCause(context.Background())
	return p
}

// Open returns a Pool that can Read. Start readies it for the rest.
func Open(ctx context.Context, db *sqlx.DB, config Config) (*Pool, error) {
	link, err := newPool(db, config).survey(ctx) // a stalled survey may outlive this call
	p := newPool(db, config)
	p.link, p.distance.roundTrip = link, link.roundTrip
	return p, err
}

// Start reserves the lanes' connections and sets the lanes to work.
func (p *Pool) Start(ctx context.Context, server Server) {
	p.server, p.reading, p.outages.answered = server, make(chan struct{}, 1), time.Now()
	size, lanes := p.size(), 1
	if size == 0 && p.link.keepsIdle || size >= twoLanesFrom {
		lanes = 2
	}
	if p.lanes = lanes; size > 0 {
		p.txSlots = make(chan struct{}, max(1, size-lanes))
	}
	reserved := make(chan struct{}, lanes)
	for range lanes {
		p.running.Go(func() {
			l := &lane{pool: p}
			l.upkeep()
			reserved <- struct{}{}
			l.serve(upkeepEvery)
		})
	}
	for range lanes {
		select {
		case <-reserved:
		case <-ctx.Done(): // the lanes keep trying
		}
	}
}

// Close fails the jobs that wait and gives the lanes' connections back.
func (p *Pool) Close() {
	p.locked(func() { p.close(ErrClosed) })
	p.running.Wait()
	p.txForms.close(p)
}

func (p *Pool) locked(do func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	do()
}

func (p *Pool) isDirect() bool { return p.link.direct && !p.misled.Load() }

// slowestLink is the bytes a second below which a transfer counts as stalled.
const slowestLink = 256 << 10

func (p *Pool) timeFor(size int) time.Duration {
	return p.Timeout + time.Duration(size)*time.Second/slowestLink
}
