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
func (l *Ledger) Transact(ctx context.Context, work func(context.Context, *sqlx.Tx) error) error {
	if l.txnOf(ctx) != nil {
		return invalid("Transact cannot run inside another transaction")
	}
	t, err := l.begin(ctx, false)
	if err != nil {
		return err
	}
	defer t.rollback()
	if err := work(t.enter(ctx), t.SQL); err != nil {
		return err
	}
	return t.commit()
}

// ContextWithTx returns a context under which [Ledger.Apply] joins tx, a
// transaction on the ledger's database that the caller began and will end.
// Actions are applied when tx commits, and their entities are held until then.
func (l *Ledger) ContextWithTx(ctx context.Context, tx *sqlx.Tx) context.Context {
	return (&txn{Tx: l.pool.Adopt(tx), ledger: l}).enter(ctx)
}

// txn is a transaction that actions can join.
type txn struct {
	*pg.Tx
	ledger *Ledger
	ours   bool // begun and ended by the ledger

	mu      sync.Mutex
	locks   []lock // of its actions and their entities
	ended   bool
	doomed  error
	witness func(context.Context) error // finds something that only a commit leaves
	atEnd   []func(committed bool)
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
	t.ended, t.locks, t.atEnd = true, nil, nil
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
