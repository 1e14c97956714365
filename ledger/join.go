package ledger

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// level is a txn at one depth of effects. Savepoints only nest, so the actions
// of a level take turns.
type level struct {
	*txn
	turn   chan struct{}
	turns  atomic.Int64
	outer  *level          // nil for the transaction's own
	done   <-chan struct{} // of the context that the work began under
	closed atomic.Bool     // its work has returned; later actions belong to outer
}

type levelKey struct{}

type levelContext struct {
	context.Context
	level *level
}

func (t *txn) enter(ctx context.Context, outer *level) levelContext {
	v := &level{txn: t, turn: make(chan struct{}, 1), outer: outer, done: ctx.Done()}
	return levelContext{context.WithValue(ctx, levelKey{}, v), v}
}

// close keeps actions out of the level until the function that it returns is
// called, once the level's fate is decided. One that is running gets the lock
// wait to finish; after that, its guard refuses the commit.
func (v *level) close() (decided func()) {
	hasTurn := v.awaitTurn()
	return func() {
		if v.closed.Store(true); hasTurn {
			v.endTurn()
		}
	}
}

func (v *level) awaitTurn() bool {
	select {
	case v.turn <- struct{}{}:
		return true
	default:
	}
	select {
	case v.turn <- struct{}{}:
		return true
	case <-time.After(v.ledger.lockWait):
		return false
	}
}

// txnOf returns the transaction in ctx, if it is on this ledger's database.
func (l *Ledger) txnOf(ctx context.Context) *level {
	if joined, ok := ctx.Value(levelKey{}).(*level); ok && joined.ledger.pool.Shares(l.pool) {
		return joined
	}
	return nil
}

// onlyConnection returns the transaction in ctx if it holds the pool's one
// connection, so that the ledger's own statements would wait for it in vain.
func (l *Ledger) onlyConnection(ctx context.Context) *level {
	if joined := l.txnOf(ctx); joined != nil && l.pool.Single() && !joined.hasEnded() {
		return joined
	}
	return nil
}

var errNoTurn = fmt.Errorf("%w: another action of this transaction is still running; "+
	"an effect must propose under the context that it was given", ErrEntityLocked)

// takeTurn waits for as long as others' turns keep ending. One that does not
// may be waiting for the caller.
func (v *level) takeTurn(ctx context.Context) error {
	for seen := int64(-1); seen != v.turns.Load(); {
		seen = v.turns.Load()
		select {
		case v.turn <- struct{}{}:
			return nil
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(max(v.ledger.lockWait, v.ledger.timeout)):
		}
	}
	return errNoTurn
}

func (v *level) endTurn() {
	v.turns.Add(1)
	<-v.turn
}

func inTurn[T any](ctx context.Context, v *level, do func(*pg.Tx) (T, error)) (none T, err error) {
	if err := v.takeTurn(ctx); err != nil {
		return none, err
	}
	defer v.endTurn()
	return do(v.Tx)
}

// hold notes that t has taken locks, and returns how to forget those and all
// later ones, for a rollback to a savepoint.
func (t *txn) hold(locks ...lock) (forget func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	before := len(t.locks)
	t.locks = append(t.locks, locks...)
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.locks = t.locks[:min(before, len(t.locks))]
	}
}

// holds reports whether t took k. Only proves can tell that it has it now.
func (t *txn) holds(k lock) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return k != 0 && slices.Contains(t.locks, k)
}

// proves asks the database whether t has k, and forgets k if not.
func (t *txn) proves(k lock) bool {
	rows, _ := t.Exec(pg.SQL(fmt.Sprintf("SELECT 1 WHERE pg_try_advisory_xact_lock(%s::bigint)", k.value())))
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := range t.locks {
		if t.locks[i] == k && rows == 0 {
			t.locks[i] = 0
		}
	}
	return rows > 0
}
