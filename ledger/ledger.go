package ledger

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger/internal/entity"
	"github.com/chiidem/idempotency/ledger/internal/lease"
	"github.com/chiidem/idempotency/ledger/internal/pg"
	"github.com/chiidem/idempotency/ledger/internal/store"
)

// Ledger keeps requests, actions and receipts. It is safe for concurrent use,
// and any number of ledgers, in any number of processes, can share a database.
type Ledger struct {
	config
	db     *sqlx.DB
	pool   *pg.Pool
	store  store.Store
	schema store.Schema // as Open found it

	version atomic.Int64 // the latest schema that was seen

	leases   *lease.Keeper
	entities entity.Queues
	waiters  atomic.Int32 // transactions that wait for an entity
	guesses  struct{ retry, newAction guess }

	plans *planSignals

	work      openWork
	stopSweep func()
	closeOnce sync.Once
}

// Open returns a ledger on db, whose schema must be migrated. Size db's pool
// first: the ledger keeps two of its connections, one of a pool below eight,
// and none of a pool of one. When the database is far it borrows idle ones too.
//
// db's driver is lib/pq or pgx, wrapped or not, with or without a pooler.
func Open(ctx context.Context, db *sqlx.DB, options ...Option) (*Ledger, error) {
	if db == nil {
		return nil, invalid("Open needs a database")
	}
	l := &Ledger{config: defaults(), db: db, plans: newPlanSignals()}
	for i, option := range options {
		if option == nil {
			return nil, invalid("option %d is nil", i+1)
		}
		if err := option(&l.config); err != nil {
			return nil, err
		}
	}
	var err error
	if l.pool, err = pg.Open(ctx, db, pg.Config{Timeout: l.timeout, LongOutage: l.lease / 2, Observe: l.reportBatch}); err != nil {
		return nil, unavailable("connect", err)
	}
	l.store, l.leases = store.New(l.pool), lease.NewKeeper(l.lease)
	switch l.schema, err = l.store.Schema(ctx); {
	case err != nil:
		return nil, unavailable("read schema version", err)
	case l.schema.Version < baseSchema:
		return nil, notMigrated(l.schema.Version, baseSchema)
	case l.schema.Encoding != "UTF8":
		return nil, fmt.Errorf("the database's encoding is %s, which cannot hold every key and result: create it with ENCODING 'UTF8'", l.schema.Encoding)
	}
	l.version.Store(l.schema.Version)
	l.pool.Start(ctx, l.schema.Server())
	l.stopSweep = l.startSweep()
	return l, nil
}

// pause waits for d and reports whether ctx is still alive.
func pause(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}
