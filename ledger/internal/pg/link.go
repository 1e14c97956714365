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
	defer tx.Rollback() //nolint:errcheck // it has changed nothing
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
	// From farFrom on, waiting for a batch in flight costs more than sharing its commit saves.
	farFrom = time.Millisecond
	// A batch of more than smallBatch jobs may be slow for its size alone.
	smallBatch = 8
	farAfter   = 16
)

// distance counts the small batches in a row that were slow to come back.
type distance struct{ slow int }

func (d *distance) note(jobs int, took time.Duration) {
	if took < farFrom {
		d.slow = 0
	} else if jobs <= smallBatch {
		d.slow = min(d.slow+1, farAfter)
	}
}

func (d *distance) far() bool { return d.slow == farAfter }
