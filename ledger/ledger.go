package ledger

import (
	"context"
	"database/sql"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// Ledger keeps requests, actions and receipts. It is safe for concurrent use,
// and any number of ledgers, in any number of processes, can share a database.
type Ledger struct {
	config
	db     *sqlx.DB
	pool   *pg.Pool
	schema string
	citus  bool

	retries    streak // of requests that found a record
	firsts     streak // of proposals that applied their action
	gates      gates
	background background
	work       openWork
	leases     sync.Map     // owner token -> *lease, while this process keeps it
	waiters    atomic.Int32 // transactions that wait for an entity
	closeOnce  sync.Once
}

// schemaVersion is the oldest schema that this release's statements can use.
const schemaVersion = 1

// Open returns a ledger on db, whose schema must be migrated. Size db's pool
// first: the ledger keeps two of its connections, one of a pool below eight,
// and none of a pool of one.
func Open(ctx context.Context, db *sqlx.DB, options ...Option) (*Ledger, error) {
	if db == nil {
		return nil, invalid("Open needs a database")
	}
	l := &Ledger{config: defaults(), db: db}
	for i, option := range options {
		if option == nil {
			return nil, invalid("option %d is nil", i+1)
		}
		if err := option(&l.config); err != nil {
			return nil, err
		}
	}
	l.pool = pg.NewPool(db, pg.Config{
		Timeout: l.timeout, LongOutage: l.lease / 2, Observe: l.reportBatch,
		InTx: []pg.Preparable{requestsSaveInTx, actionsReserve, actionsProbe, receiptsApplied},
	})
	if err := l.checkSchema(ctx); err != nil {
		return nil, err
	}
	l.pool.Start(ctx, l.citus)
	l.background.open()
	if l.sweepEvery > 0 {
		l.background.start(l.sweepForever)
	}
	return l, nil
}

func (l *Ledger) checkSchema(ctx context.Context) error {
	type found struct {
		version  int64
		schema   sql.NullString
		citus    bool
		encoding string
	}
	rows, err := pg.Read(ctx, l.pool, pg.Quick, `
		SELECT (SELECT coalesce(max(version_id), 0) FROM chiidem_goose_version WHERE is_applied),
			(SELECT relnamespace::regnamespace::text FROM pg_class WHERE oid = to_regclass('chiidem_actions')),
			EXISTS (SELECT FROM pg_extension WHERE extname = 'citus'), current_setting('server_encoding')`,
		func(rows *sql.Rows) (f found, err error) {
			err = rows.Scan(&f.version, &f.schema, &f.citus, &f.encoding)
			return f, err
		})
	var f found
	switch {
	case err == nil:
		f = rows[0]
	case pg.Code(err) != pg.UndefinedTable:
		return unavailable("read schema version", err)
	}
	if f.version < schemaVersion {
		return fmt.Errorf("the ledger's schema is at version %d and needs %d: run `ledgerctl migrate up` or call migrations.Up",
			f.version, schemaVersion)
	}
	if f.encoding != "UTF8" {
		return fmt.Errorf("the database's encoding is %s, which cannot hold every key and result: create it with ENCODING 'UTF8'", f.encoding)
	}
	l.schema, l.citus = f.schema.String, f.citus
	return nil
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
