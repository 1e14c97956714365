package chiidem

import (
	"context"

	"github.com/jmoiron/sqlx"
)

// Tx returns the request's transaction, or nil without [WithTransaction]. The
// middleware ends it: a handler must neither commit nor roll it back.
func Tx(ctx context.Context) *sqlx.Tx {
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
// holds a secret. A retry gets 410.
func Withhold(ctx context.Context) { overrule(ctx, withhold) }

func overrule(ctx context.Context, v verdict) {
	if x := exchangeOf(ctx); x != nil {
		x.mu.Lock()
		defer x.mu.Unlock()
		x.verdict = v
	}
}
