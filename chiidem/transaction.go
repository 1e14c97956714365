package chiidem

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

// transaction is a request's, and that of the requests that its handler makes.
type transaction struct {
	tx     *sqlx.Tx
	ledger *ledger.Ledger

	mu       sync.Mutex
	doomed   bool // by Rollback
	ended    bool
	releases []func() // of the claims whose responses wait for the commit
}

func (t *transaction) isDoomed() bool {
	if t == nil {
		return false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.doomed
}

func (t *transaction) isOpen() bool {
	if t == nil {
		return false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return !t.ended
}

// unlessCommitted has release called if t rolls back, or has ended already.
func (t *transaction) unlessCommitted(release func()) {
	t.mu.Lock()
	ended := t.ended
	t.releases = append(t.releases, release)
	t.mu.Unlock()
	if ended {
		release()
	}
}

func (t *transaction) end(committed bool) {
	t.mu.Lock()
	releases := t.releases
	t.ended, t.releases = true, nil
	t.mu.Unlock()
	if !committed {
		for _, release := range releases {
			release()
		}
	}
}

var errRollBack = errors.New("the response is not a success")

// transact runs the handler in a transaction, and commits a success together
// with its response. claim is nil for a request without a key. Without an
// error, the recorded response is true of what the database now holds.
func (x *exchange) transact(ctx context.Context, claim *ledger.Claim, rec *recorder, next http.Handler, r *http.Request) (saved bool, err error) {
	t, committed := &transaction{ledger: x.ledger}, false
	defer func() { t.end(committed) }()
	err = x.ledger.Transact(ctx, func(ctx context.Context, tx *sqlx.Tx) error {
		t.tx = tx
		x.mu.Lock()
		x.tx = t
		x.mu.Unlock()
		x.record(ctx, rec, next, r)
		if rec.undone = rec.status == 0 || rec.broken || rec.meaning() >= http.StatusBadRequest || t.isDoomed(); rec.undone {
			return errRollBack
		}
		if claim == nil {
			return nil
		}
		response := x.response(rec, r)
		saved = response != nil
		return claim.SaveTx(ctx, response)
	})
	if committed = err == nil; !committed && !rec.undone {
		return false, fmt.Errorf("the request's transaction: %w", err)
	}
	return saved, nil
}

// join runs the handler in the transaction of the request that made this one,
// and leaves its response to be committed, or its key to be freed, with that.
func (x *exchange) join(ctx context.Context, claim *ledger.Claim, rec *recorder, next http.Handler, r *http.Request) (saved bool, err error) {
	x.record(ctx, rec, next, r)
	rec.undone = x.tx.isDoomed()
	response := x.response(rec, r)
	if response == nil {
		return false, nil
	}
	if err := claim.SaveTx(ctx, response); err != nil {
		return false, fmt.Errorf("the request's transaction: %w", err)
	}
	x.tx.unlessCommitted(func() { x.release(ctx, claim, nil) })
	return true, nil
}

// serveUnprotected serves a request that has no key.
func (x *exchange) serveUnprotected(next http.Handler, w http.ResponseWriter, r *http.Request) {
	if !x.transaction || x.tx != nil {
		x.serve(x, next, w, r)
		return
	}
	if x.routing == nil {
		defer x.returnRouting(next, r)
		if err := x.borrowRouting(r); err != nil {
			x.writeError(w, r, err)
			return
		}
	}
	defer awaitBody(r, x.maxRequestBody)()
	rec := newRecorder(w, 0, true)
	_, err := x.transact(x, nil, rec, next, r)
	if err == nil && rec.status == 0 {
		err = rec.explainSilence(x, x)
	}
	if err != nil {
		WriteError(w, r, err)
		return
	}
	rec.send()
}
