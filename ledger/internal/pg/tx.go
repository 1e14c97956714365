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
	pool *Pool
	conn conn
	// demoted says that the server takes no writes. A new connection may find
	// the one that does.
	demoted atomic.Bool
	// named says that this transaction has seen its prepared statements exist.
	named atomic.Bool
}

// Adopt wraps a transaction that the user began and will end.
func (p *Pool) Adopt(tx *sqlx.Tx) *Tx { return &Tx{SQL: tx, pool: p} }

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
	t := &Tx{pool: p}
	// Of a failed caller and its begin, whichever ends last clears up.
	var oneEnded atomic.Bool
	_, err := within(ctx, p, &t.conn, func() (struct{}, error) {
		err := t.begin(ctx)
		if oneEnded.Swap(true) {
			_ = t.end(false)
		}
		return struct{}{}, err
	})
	if err != nil {
		if errors.Is(err, ErrTimeout) {
			p.silent.Store(true)
		}
		if oneEnded.Swap(true) {
			go func() { _ = t.end(false) }()
		}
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

func (t *Tx) begin(ctx context.Context) (err error) {
	for range maxResends {
		if err = t.conn.open(ctx, t.pool); err != nil {
			break
		}
		if t.SQL, err = t.conn.BeginTxx(context.WithoutCancel(ctx), nil); err == nil {
			break
		}
		if t.conn.close(true); !disconnected(err) {
			break
		}
	}
	return err
}

// End commits or rolls back. An error from a commit that is not [Refused]
// leaves open whether it took effect.
func (t *Tx) End(commit bool) error {
	if t.conn.isSevered() {
		go func() { _ = t.end(false) }()
		return ErrTimeout
	}
	_, err := briefly(t.pool, &t.conn, 0, func() (struct{}, error) {
		return struct{}{}, t.end(commit)
	})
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
	if t.conn.Conn != nil {
		t.conn.close(err != nil && !Refused(err) || t.demoted.Load())
	}
	if t.pool.txSlots != nil {
		<-t.pool.txSlots
	}
	return err
}

// Done reports whether t has been committed or rolled back, without a round
// trip: that is the first thing that Stmt checks.
func (t *Tx) Done() bool { return errors.Is(t.SQL.Stmt(new(sql.Stmt)).Close(), sql.ErrTxDone) }
