package chiidem

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

var errRollBack = errors.New("the response is not a success")

// transact runs the handler in a transaction, and commits a success together
// with its response. claim is nil for a request without a key. Without an
// error, the recorded response is true of what the database now holds.
func (x *exchange) transact(ctx context.Context, claim *ledger.Claim, rec *recorder, next http.Handler, r *http.Request) (saved bool, err error) {
	err = x.ledger.Transact(ctx, func(ctx context.Context, tx *sqlx.Tx) error {
		x.mu.Lock()
		x.tx = tx
		x.mu.Unlock()
		rec.serve(next, r.WithContext(ctx))
		if rec.status == 0 || rec.broken || rec.status >= http.StatusBadRequest {
			return errRollBack
		}
		if claim == nil {
			return nil
		}
		response := x.response(rec, r)
		saved = response != nil
		return claim.SaveTx(ctx, response)
	})
	switch {
	case errors.Is(err, errRollBack):
		return false, nil
	case err != nil:
		return false, fmt.Errorf("the request's transaction: %w", err)
	}
	return saved, nil
}

// serveUnprotected serves a request that has no key.
func (x *exchange) serveUnprotected(next http.Handler, w http.ResponseWriter, r *http.Request) {
	if !x.transaction || x.tx != nil {
		next.ServeHTTP(w, r)
		return
	}
	rec := newRecorder(w, 0, true)
	_, err := x.transact(r.Context(), nil, rec, next, r)
	if err == nil && rec.status == 0 {
		err = rec.explainSilence(r.Context(), r.Context())
	}
	if err != nil {
		WriteError(w, r, err)
		return
	}
	rec.send()
}
