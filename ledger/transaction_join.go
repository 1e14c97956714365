package ledger

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

type transactionKey struct{}

// enter returns the context under which actions join t.
func (t *transaction) enter(ctx context.Context) context.Context {
	t.done = ctx.Done()
	return context.WithValue(ctx, transactionKey{}, t)
}

// transactionOf returns the transaction in ctx, if it is on this ledger's database.
func (l *Ledger) transactionOf(ctx context.Context) *transaction {
	if t, ok := ctx.Value(transactionKey{}).(*transaction); ok && t.ledger.pool.Shares(l.pool) {
		return t
	}
	return nil
}

// join takes a turn in t, or in the nearest transaction around it that has not
// ended, and returns that one. After a commit there is none, and no error.
func (t *transaction) join(ctx context.Context) (*transaction, error) {
	for ; t != nil; t = t.parent {
		if err := t.turn.take(ctx, max(t.ledger.lockWait, t.ledger.timeout)); err != nil {
			return nil, err
		}
		if !t.ended.Load() {
			return t, nil
		}
		if t.turn.end(); t.parent == nil {
			return nil, t.outlived()
		}
	}
	return nil, nil
}

// awaitCommit is for a transaction that would begin under t, which may be nil.
// Work that was detached from t's context may just be ahead of its commit.
func (t *transaction) awaitCommit(ctx context.Context) error {
	if t == nil {
		return nil
	}
	for giveUp := time.Now().Add(t.ledger.lockWait); !t.hasFinished(); {
		if !t.ours || ctx.Done() == t.done || time.Now().After(giveUp) || !pause(ctx, firstLockPause) {
			return invalid("Transact cannot run inside another transaction")
		}
	}
	return t.outlived()
}

// onlyConnection returns the transaction in ctx if it holds the pool's one
// connection, so that the ledger's own statements would wait for it in vain.
func (l *Ledger) onlyConnection(ctx context.Context) *transaction {
	if t := l.transactionOf(ctx); t != nil && l.pool.Single() && !t.hasFinished() {
		return t
	}
	return nil
}

// storeFor returns a store that sees what is committed or, in the transaction
// that holds a pool's only connection, what that transaction does.
func (l *Ledger) storeFor(ctx context.Context) (s store.Store, done func(), err error) {
	return l.storeIn(ctx, l.onlyConnection(ctx))
}

// storeIn returns a store in t, or outside any transaction if t is nil or ends
// first. done ends the caller's turn in t.
func (l *Ledger) storeIn(ctx context.Context, t *transaction) (s store.Store, done func(), err error) {
	if t, err = t.join(ctx); t == nil {
		return l.store, func() {}, err
	}
	return store.In(t.tx), t.turn.end, nil
}

// noteLocks records advisory locks that were taken in t.
func (t *transaction) noteLocks(locks ...int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.locks = append(t.locks, locks...)
}

// tookLock reports whether t, which may be nil, or a transaction around it took
// lock. Only the database can tell whether it has it still.
func (t *transaction) tookLock(lock int64) bool {
	if t == nil || lock == 0 {
		return false
	}
	t.mu.Lock()
	took := !t.finished && !t.ended.Load() && slices.Contains(t.locks, lock)
	t.mu.Unlock()
	return took || t.parent.tookLock(lock)
}

func (t *transaction) forgetLock(lock int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for ; t != nil; t = t.parent {
		t.locks = slices.DeleteFunc(t.locks, func(taken int64) bool { return taken == lock })
	}
}

// turn is a mutex on a transaction's connection, whose waits are bounded.
type turn struct {
	taken chan struct{}
	ends  atomic.Int64
}

func newTurn() turn { return turn{taken: make(chan struct{}, 1)} }

var errNoTurn = fmt.Errorf("%w: another action of this transaction is still running; "+
	"an effect must propose under the context that it was given", ErrEntityLocked)

// take waits for as long as others' turns keep ending within patience. One that
// does not may be waiting for the caller.
func (t *turn) take(ctx context.Context, patience time.Duration) error {
	for seen := int64(-1); ctx.Err() == nil && seen != t.ends.Load(); {
		seen = t.ends.Load()
		select {
		case t.taken <- struct{}{}:
			return nil
		case <-ctx.Done():
		case <-time.After(patience):
		}
	}
	return cmp.Or(context.Cause(ctx), errNoTurn)
}

func (t *turn) takeWithin(d time.Duration) bool {
	select {
	case t.taken <- struct{}{}:
		return true
	default:
	}
	select {
	case t.taken <- struct{}{}:
		return true
	case <-time.After(d):
		return false
	}
}

func (t *turn) end() {
	t.ends.Add(1)
	<-t.taken
}
