package chiidem

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/chiidem/idempotency/ledger"
)

// run serves a request under its claim, and ends the claim. fault is for the
// operator; err, which comes only when nothing was sent, is for the client.
func (x *exchange) run(claim *ledger.Claim, next http.Handler, w http.ResponseWriter, r *http.Request) (outcome string, fault, err error) {
	x.takeover = claim.Takeover()
	ctx, stop := x.detach(r.Context(), claim)
	defer stop()
	rec := newRecorder(w, x.maxResponseBody, x.transaction)
	ended := false
	defer func() {
		if !ended { // the panic travels on
			x.release(ctx, claim, nil)
		}
	}()

	saved := false
	if x.transaction {
		saved, err = x.transact(ctx, claim, rec, next, r)
	} else {
		rec.serve(next, r.WithContext(ctx))
	}

	switch {
	case saved:
		outcome = "stored"
	case err != nil:
		x.release(ctx, claim, err)
	default:
		outcome, err = x.save(ctx, claim, rec, r)
	}
	ended = true

	if outcome == "save_deferred" || err != nil && rec.streaming {
		fault, err = err, nil
	}
	if err == nil && rec.status == 0 {
		err = rec.explainSilence(ctx, r.Context())
	}
	if err == nil {
		rec.send()
	}
	return outcome, fault, err
}

// explainSilence deals with a handler that gave up without a word when ctx
// ended, which net/http would turn into a 200.
func (rec *recorder) explainSilence(ctx, parent context.Context) error {
	timedOut := errors.Is(ctx.Err(), context.DeadlineExceeded)
	switch {
	case timedOut && rec.sealed: // the work is rolled back, so take no chance
		rec.WriteHeader(http.StatusGatewayTimeout)
	case timedOut: // the answer is for whoever set the deadline, once its own timer has fired
		<-parent.Done()
	case parent.Err() == nil: // the claim was lost
		return ledger.ErrInProgress
	default:
		return errEnded
	}
	return nil
}

// detach returns the handler's context. A client that leaves ends it only after
// the grace period; an outer deadline or a lost claim ends it at once.
func (x *exchange) detach(parent context.Context, claim *ledger.Claim) (ctx context.Context, stop func()) {
	ctx, endDeadline := context.WithoutCancel(parent), func() {}
	if deadline, ok := parent.Deadline(); ok {
		ctx, endDeadline = context.WithDeadline(ctx, deadline)
	}
	ctx, cancel := claim.Context(ctx)
	unwatch := context.AfterFunc(parent, func() {
		if errors.Is(parent.Err(), context.DeadlineExceeded) {
			return // ctx has the same deadline, and should say so
		}
		select {
		case <-time.After(x.grace):
			cancel(context.Cause(parent))
		case <-ctx.Done():
		}
	})
	return ctx, func() {
		unwatch()
		cancel(nil)
		endDeadline()
	}
}
