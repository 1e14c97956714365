package pg

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"time"

	"github.com/jmoiron/sqlx"
)

// link is what stands between the ledger and the server.
type link struct {
	libPQ bool // the driver, under any wrappers
	// keepsIdle is false when database/sql only fronts another pool, such as pgx's.
	keepsIdle bool
	// direct says that a connection is one session, and not a pooler's many.
	direct    bool
	roundTrip time.Duration
	// blankTx has what sqlx knows of the driver, which only a Begin can give it.
	blankTx sqlx.Tx
}

// survey finds out about the link by trying it.
func (p *Pool) survey(ctx context.Context) (link, error) {
	a, b := &conn{pool: p}, &conn{pool: p}
	found, err := within(ctx, a, 2*p.Timeout, func() (found link, err error) {
		var pid int
		err = a.use(ctx, func() (err error) {
			pid, err = found.identify(a)
			return err
		})
		defer func() { a.close(err != nil) }()
		if err != nil || p.exhausted() {
			return found, err
		}
		// Without a second connection, it is safe to take the link for a pooler's.
		ctx, cancel := context.WithTimeout(ctx, p.Timeout)
		defer cancel()
		_ = b.use(ctx, func() error { return found.findPooler(pid, a, b) })
		b.close(false)
		return found, nil
	})
	b.sever()
	found.keepsIdle = p.db.Stats().Idle > 0 || p.db.Stats().MaxIdleClosed == 0
	return found, err
}

// identify returns the process ID of c's session.
func (l *link) identify(c *conn) (pid int, err error) {
	tx, err := c.BeginTxx(c.ctx, nil)
	if err != nil {
		return 0, err
	}
	defer tx.Rollback()
	l.blankTx = *tx
	return One(queryOnce(c, tx, "SELECT pg_backend_pid(), 0::numeric", nil, func(rows *sql.Rows) (pid int, err error) {
		err = rows.Scan(&pid, (*cameAsBytes)(&l.libPQ))
		return pid, err
	}))
}

// cameAsBytes tells the drivers apart: of a numeric, pgx makes a string.
type cameAsBytes bool

func (b *cameAsBytes) Scan(value any) error {
	_, ok := value.([]byte)
	*b = cameAsBytes(ok)
	return nil
}

// findPooler has two connections take turns. Through a pooler that lends out
// sessions by the transaction, soon a loses its session or b gets it.
func (l *link) findPooler(pid int, a, b *conn) error {
	const turns = "aababbaaabbbabaababb"
	for _, turn := range turns {
		c, want := a, int64(1)
		if turn == 'b' {
			c, want = b, 0
		}
		start := time.Now()
		result, err := c.ExecContext(c.ctx, fmt.Sprint("SELECT WHERE pg_backend_pid() = ", pid))
		if err != nil {
			return err
		}
		took := time.Since(start)
		l.roundTrip = min(cmp.Or(l.roundTrip, took), took)
		if n, err := result.RowsAffected(); err != nil || n != want {
			return err
		}
	}
	l.direct = true
	return nil
}

const (
	// From a round trip of farFrom on, waiting for a batch in flight costs more
	// than sharing its commit saves.
	farFrom = 500 * time.Microsecond
	// A batch also waits for the disk and the processor, so it takes many slow
	// ones in a row to show that the database has moved away.
	slowBatch = 2 * time.Millisecond
	farAfter  = 16
	// Among more jobs than this, a batch may be slow from the load alone.
	lightLoad = 16
)

// distance is how far away the database seems.
type distance struct {
	roundTrip time.Duration // the shortest so far
	slow      int           // batches in a row
}

func (d *distance) note(load int, took time.Duration) {
	d.roundTrip, d.slow = min(d.roundTrip, took), min(d.slow+1, farAfter)
	if took < slowBatch || load > lightLoad {
		d.slow = 0
	}
}

func (d *distance) far() bool { return d.roundTrip >= farFrom || d.slow == farAfter }
