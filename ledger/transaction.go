package ledger

import (
	"context"
	"database/sql"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// Transact runs work in a transaction, which commits unless work returns an
// error or panics. Every [Ledger.Apply] under work's context joins it. After
// [ErrUnavailable] the transaction may have committed or not.
//
// Under a context that has outlived a transaction, Transact and Apply begin
// another if that one committed, and fail if it did not.
func (l *Ledger) Transact(ctx context.Context, work func(context.Context, *sqlx.Tx) error) error {
	done, err := l.admit(ctx)
	if err != nil {
		return err
	}
	defer done()
	if err := l.transactionOf(ctx).awaitCommit(ctx); err != nil {
		return err
	}
	t, err := l.begin(ctx, false)
	if err != nil {
		return err
	}
	defer t.end()
	if err := work(t.enter(ctx), t.tx.SQL); err != nil {
		return err
	}
	t.close()
	return t.commit()
}

// ContextWithTx returns a context under which [Ledger.Apply] joins tx, a
// transaction on the ledger's database that the caller began and will end.
// Actions are applied when tx commits, and their entities are held until then.
func (l *Ledger) ContextWithTx(ctx context.Context, tx *sqlx.Tx) context.Context {
	return l.newTransaction(l.pool.Adopt(tx), false).enter(ctx)
}

// ContextWithSQLTx is [Ledger.ContextWithTx] for a transaction of database/sql,
// such as an ORM's. Effects get it as a [sqlx.Tx].
func (l *Ledger) ContextWithSQLTx(ctx context.Context, tx *sql.Tx) context.Context {
	return l.ContextWithTx(ctx, l.pool.Extend(tx))
}

// transaction is a database transaction that actions can join or, if it has a
// parent, the savepoint that one Apply has set in it.
type transaction struct {
	*fate
	parent *transaction
	depth  int             // of its savepoint
	turn   turn            // savepoints only nest, so actions take turns
	done   <-chan struct{} // of the context that the work began under
	closed bool            // its owner has the turn, in order to end it
	ended  atomic.Bool     // later actions belong to the parent
	locks  []int64         // of its actions and their entities; guarded by mu
}

// fate is what a transaction shares with its savepoints.
type fate struct {
	ledger *Ledger
	tx     *pg.Tx
	ours   bool // begun and ended by the ledger

	mu                  sync.Mutex
	finished, committed bool
	doomed              error
	confirm             func(context.Context) error // finds something that only a commit leaves
	atEnd               []func(committed bool)
}

func (l *Ledger) newTransaction(tx *pg.Tx, ours bool) *transaction {
	return &transaction{fate: &fate{ledger: l, tx: tx, ours: ours}, turn: newTurn()}
}

// begin returns a transaction, which end must follow.
func (l *Ledger) begin(ctx context.Context, impatient bool) (*transaction, error) {
	tx, err := l.pool.Begin(ctx, impatient)
	if err != nil {
		return nil, unavailable("begin", err)
	}
	return l.newTransaction(tx, true), nil
}

// close keeps actions out from now on. One that is running gets the lock wait to
// finish; after that, its guard refuses the commit.
func (t *transaction) close() { t.closed = t.turn.takeWithin(t.ledger.lockWait) }

// confirmWait is short because the caller may have waited for the commit already.
const confirmWait = 500 * time.Millisecond

// commit looks for the transaction's work when the answer is lost, since a
// driver can report an error for a commit that took effect.
func (f *fate) commit() error {
	f.mu.Lock()
	doomed, confirm := f.doomed, f.confirm
	f.mu.Unlock()
	if doomed != nil {
		return doomed
	}
	err := f.tx.End(true)
	if err != nil && !pg.Refused(err) && confirm != nil {
		ctx, cancel := context.WithTimeout(context.Background(), confirmWait)
		defer cancel()
		if confirm(ctx) == nil {
			err = nil
		}
	}
	f.finish(err == nil)
	return inTx("commit", err)
}

// end is the one exit. It rolls back a transaction that has not committed, and
// passes on the turns that t holds.
func (t *transaction) end() {
	if t.parent == nil && !t.hasFinished() {
		_ = t.tx.End(false) // a connection that cannot roll back is closed, which does
		t.finish(false)
	}
	if t.ended.Store(true); t.closed {
		t.turn.end()
	}
	if t.parent != nil {
		t.tx.Nest(-1)
		t.parent.turn.end()
	}
}

func (f *fate) finish(committed bool) {
	f.mu.Lock()
	atEnd := f.atEnd
	f.finished, f.committed, f.atEnd = true, committed, nil
	f.mu.Unlock()
	for _, do := range atEnd {
		do(committed)
	}
}

// dependOn notes a write that the commit depends on: err forbids the commit, and
// confirm can prove it.
func (f *fate) dependOn(err error, confirm func(context.Context) error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.doomed == nil {
		f.doomed, f.confirm = err, confirm
	}
}

func (f *fate) onEnd(do func(committed bool)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.atEnd = append(f.atEnd, do)
}

func (f *fate) hasFinished() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.finished || !f.ours && f.tx.Done()
}

// outlived is the error of work that comes after the transaction has finished.
func (f *fate) outlived() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case f.committed:
		return nil
	case f.ours:
		return errors.New("the context's transaction has ended and did not commit, so nothing that depends on it may run")
	}
	return invalid("the context's transaction has ended, and only its owner knows whether it committed")
}
