package ledger

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync"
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
	if err := l.txnOf(ctx).awaitCommit(ctx); err != nil {
		return err
	}
	t, err := l.begin(ctx, false)
	if err != nil {
		return err
	}
	inner, decided := t.enter(ctx, nil), func() {}
	defer func() {
		t.rollback()
		inner.level.closed.Store(true)
		decided()
	}()
	if err := work(inner, t.SQL); err != nil {
		return err
	}
	decided = inner.level.close()
	return t.commit()
}

var errNotCommitted = errors.New("the context's transaction has ended and did not commit, so nothing that depends on it may run")

// awaitCommit is for a transaction that would begin under v, which may be nil.
// Work that was detached from v's context may just be ahead of its commit.
func (v *level) awaitCommit(ctx context.Context) error {
	if v == nil {
		return nil
	}
	for giveUp := time.Now().Add(v.ledger.lockWait); !v.hasEnded(); {
		if !v.ours || ctx.Done() == v.done || time.Now().After(giveUp) || !pause(ctx, firstLockPause) {
			return invalid("Transact cannot run inside another transaction")
		}
	}
	if !v.ours {
		return invalid("the context's transaction has ended, and only its owner knows whether it committed")
	}
	if !v.hasCommitted() {
		return errNotCommitted
	}
	return nil
}

// ContextWithTx returns a context under which [Ledger.Apply] joins tx, a
// transaction on the ledger's database that the caller began and will end.
// Actions are applied when tx commits, and their entities are held until then.
func (l *Ledger) ContextWithTx(ctx context.Context, tx *sqlx.Tx) context.Context {
	return (&txn{Tx: l.pool.Adopt(tx), ledger: l}).enter(ctx, nil)
}

// txn is a transaction that actions can join.
type txn struct {
	*pg.Tx
	ledger *Ledger
	ours   bool // begun and ended by the ledger

	mu               sync.Mutex
	locks            []lock // of its actions and their entities
	ended, committed bool
	doomed           error
	witness          func(context.Context) error // finds something that only a commit leaves
	atEnd            []func(committed bool)
}

func (l *Ledger) begin(ctx context.Context, impatient bool) (*txn, error) {
	tx, err := l.pool.Begin(ctx, impatient)
	if errors.Is(err, pg.ErrCrowded) {
		return nil, errBusy
	}
	if err != nil {
		return nil, unavailable("begin", err)
	}
	return &txn{Tx: tx, ledger: l, ours: true}, nil
}

// confirmWait is short because the caller may have waited for the commit already.
const confirmWait = 500 * time.Millisecond

// commit asks the witness when the answer is lost, since lib/pq can report an
// error for a commit that took effect.
func (t *txn) commit() error {
	t.mu.Lock()
	doomed, witness := t.doomed, t.witness
	t.mu.Unlock()
	if doomed != nil {
		return doomed
	}
	err := t.End(true)
	if err != nil && !pg.Refused(err) && witness != nil {
		ctx, cancel := context.WithTimeout(context.Background(), confirmWait)
		defer cancel()
		if witness(ctx) == nil {
			err = nil
		}
	}
	t.finish(err == nil)
	return inTx("commit", err)
}

// rollback does nothing once the transaction has ended.
func (t *txn) rollback() {
	if !t.hasEnded() {
		_ = t.End(false) // a connection that cannot roll back is closed, which does
		t.finish(false)
	}
}

func (t *txn) finish(committed bool) {
	t.mu.Lock()
	atEnd := t.atEnd
	t.ended, t.committed, t.locks, t.atEnd = true, committed, nil, nil
	t.mu.Unlock()
	for _, do := range atEnd {
		do(committed)
	}
}

// expect notes a write that the commit depends on: err forbids the commit, and
// witness can prove it.
func (t *txn) expect(err error, witness func(context.Context) error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.doomed == nil {
		t.doomed, t.witness = err, witness
	}
}

func (t *txn) onEnd(do func(committed bool)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.atEnd = append(t.atEnd, do)
}

func (t *txn) hasEnded() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.ended || !t.ours && t.Done()
}

func (t *txn) hasCommitted() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.committed
}

// inTx explains the error of a statement in a transaction. What the user's own
// work caused is not an outage, and trying again would not help.
func inTx(doing string, err error) error {
	code := pg.Code(err)
	switch {
	case errors.Is(err, sql.ErrTxDone):
		return fmt.Errorf("%s: the transaction was ended too early: %w", doing, err)
	case pg.Aborted(err):
		return fmt.Errorf("%s: an earlier statement failed and its error was ignored: %w", doing, err)
	case pg.Refused(err) && code != pg.SerializationFailure && code != pg.Deadlock && code != pg.StatementTimeout:
		return fmt.Errorf("%s: %w", doing, err)
	}
	return unavailable(doing, err)
}
