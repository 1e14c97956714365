package pg

import (
	"context"
	"database/sql"
	"errors"
	"sync/atomic"
	"time"

	"github.com/jmoiron/sqlx"
)

// Tx is a transaction in which the ledger's statements answer on time. It has
// the database's default isolation level, since the user's work runs in it.
type Tx struct {
	SQL  *sqlx.Tx
	conn conn
	// spoiled says that a new connection would do better: this one's server may
	// have been demoted, and take no writes.
	spoiled atomic.Bool
}

// Adopt wraps a transaction that the user began and will end.
func (p *Pool) Adopt(tx *sqlx.Tx) *Tx {
	return &Tx{SQL: tx, conn: conn{pool: p, ctx: context.Background()}}
}

// Extend gives tx what sqlx would have given it, had it begun there.
func (p *Pool) Extend(tx *sql.Tx) *sqlx.Tx {
	extended := p.link.blankTx
	extended.Tx = tx
	return &extended
}

// Begin starts a transaction, within the pool's timeout. It outlives ctx, so
// that only End decides its fate.
func (p *Pool) Begin(ctx context.Context, impatient bool) (*Tx, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, p.Timeout, ErrTimeout)
	defer cancel()
	starving := time.AfterFunc(impatientWait, func() { p.starved.Add(1) })
	defer func() {
		if !starving.Stop() {
			p.starved.Add(-1)
		}
	}()
	if err := p.takeSlot(ctx, impatient); err != nil {
		return nil, err
	}
	t := &Tx{conn: conn{pool: p}}
	_, err := within(ctx, &t.conn, p.Timeout, func() (struct{}, error) {
		return struct{}{}, t.conn.use(ctx, func() (err error) {
			t.SQL, err = t.conn.BeginTxx(t.conn.ctx, nil)
			return err
		})
	})
	if err != nil {
		if errors.Is(err, ErrTimeout) {
			p.silent.Store(true)
		}
		t.spoiled.Store(true)
		_ = t.End(false)
		return nil, err
	}
	return t, nil
}

const impatientWait = 100 * time.Millisecond

func (p *Pool) takeSlot(ctx context.Context, impatient bool) error {
	if p.txSlots == nil {
		return nil
	}
	if impatient {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, impatientWait, ErrCrowded)
		defer cancel()
	}
	select {
	case p.txSlots <- struct{}{}:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if impatient && p.exhausted() { // by the host's own work
		<-p.txSlots
		return ErrCrowded
	}
	return nil
}

// End commits or rolls back. An error from a commit that is not [Refused]
// leaves open whether it took effect.
func (t *Tx) End(commit bool) error {
	if t.conn.abandon(func() { _ = t.end(false) }) {
		return ErrTimeout
	}
	_, err := onTime(&t.conn, 0, func() (struct{}, error) { return struct{}{}, t.end(commit) })
	return err
}

func (t *Tx) end(commit bool) (err error) {
	switch {
	case t.SQL == nil:
	case commit:
		err = t.SQL.Commit()
	default:
		err = t.SQL.Rollback()
	}
	t.conn.close(err != nil && !Refused(err) || t.spoiled.Load())
	if slots := t.conn.pool.txSlots; slots != nil {
		<-slots
	}
	return err
}

// Done reports whether t has been committed or rolled back, without a round
// trip: that is the first thing that Stmt checks.
func (t *Tx) Done() bool { return errors.Is(t.SQL.Stmt(new(sql.Stmt)).Close(), sql.ErrTxDone) }
