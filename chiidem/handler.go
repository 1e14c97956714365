package chiidem

import (
	"context"

	"github.com/jmoiron/sqlx"
)

// Tx returns the request's transaction, or nil without [WithTransaction]. The
// middleware ends it: a handler must neither commit it nor roll it back, but
// see [Rollback]. Work that outlives the handler finds it ended, and can have
// one of its own from [ledger.Ledger.Transact].
func Tx(ctx context.Context) *sqlx.Tx {
	if t := transactionOf(ctx); t != nil {
		return t.tx
	}
	return nil
}

// Rollback has the request's transaction rolled back when the handler returns,
// whatever the status, as for a failure that is answered with 200. Such a
// response frees the key, unless the handler calls [Keep]. Without
// [WithTransaction] it does nothing.
func Rollback(ctx context.Context) {
	if t := transactionOf(ctx); t != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.doomed = true
	}
}

func transactionOf(ctx context.Context) *transaction {
	x := exchangeOf(ctx)
	if x == nil {
		return nil
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.tx
}

// Key returns the request's idempotency key, or "" if it has none.
func Key(ctx context.Context) string {
	if x := exchangeOf(ctx); x != nil {
		return x.key
	}
	return ""
}

// IsTakeover reports whether an earlier run of this request died on the way,
// so that some of its work may be done.
func IsTakeover(ctx context.Context) bool {
	x := exchangeOf(ctx)
	return x != nil && x.takeover
}

// Keep has the response stored and replayed, whatever its status. Of Keep,
// [Discard] and [Withhold], the last call counts. A panic that reaches the
// middleware overrules them all.
func Keep(ctx context.Context) { overrule(ctx, keep) }

// Discard frees the key, whatever the status, so that a retry runs again.
func Discard(ctx context.Context) { overrule(ctx, discard) }

// Withhold marks the key done but stores only the status, for a response that
// holds a secret. A retry gets 410. It is safe to call first: a refusal that
// invites a retry still frees the key, and a later [WriteError] undoes it.
func Withhold(ctx context.Context) { overrule(ctx, withhold) }

func overrule(ctx context.Context, v verdict) {
	if x := exchangeOf(ctx); x != nil {
		x.mu.Lock()
		defer x.mu.Unlock()
		x.verdict = v
	}
}
