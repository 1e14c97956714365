package chiidem

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/chiidem/idempotency/ledger"
)

// run serves a request under its claim, and ends the claim on every exit. What
// the operator is to hear goes in event. An error, which comes only when
// nothing was sent, is for the client.
func (x *exchange) run(claim *ledger.Claim, event *ledger.Event, next http.Handler, w http.ResponseWriter, r *http.Request) (err error) {
	var rec *recorder
	ended := false
	defer func() {
		if !ended { // the panic travels on
			event.Outcome, event.Err = x.save(x, claim, x.remains(rec))
		}
	}()
	x.takeover = claim.Takeover()
	ctx, stop := x.detach(x, claim)
	defer stop()
	joins := x.tx != nil && x.tx.ledger == x.ledger
	rec = newRecorder(w, x.maxResponseBody, x.transaction || joins)

	saved := false
	switch {
	case joins:
		saved, err = x.join(ctx, claim, rec, next, r)
	case x.transaction:
		saved, err = x.transact(ctx, claim, rec, next, r)
	default:
		x.record(ctx, rec, next, r)
	}

	switch {
	case saved:
		event.Outcome = "stored"
	case err != nil:
		x.release(ctx, claim, err)
	default:
		event.Outcome, err = x.save(ctx, claim, x.response(rec, r))
	}
	ended = true

	if event.Outcome == "save_deferred" || err != nil && rec.streaming {
		event.Err, err = err, nil
	}
	if err == nil && rec.status == 0 {
		err = rec.explainSilence(ctx, x)
	}
	if err == nil {
		rec.send()
	}
	return err
}

// record runs the handler. The status stays zero if it gave up without a word.
func (x *exchange) record(ctx context.Context, rec *recorder, next http.Handler, r *http.Request) {
	// chi's Recoverer hides a panic from a request with exactly this header.
	if r.Header.Get("Connection") == "Upgrade" {
		header := r.Header
		r.Header = header.Clone()
		r.Header["Connection"][0] = "upgrade"
		defer func() { r.Header = header }()
	}
	returned := false
	defer func() {
		switch {
		case returned:
		case rec.status == 0:
			replaceHeader(rec.w.Header(), rec.header) // for the recoverer's answer
		default:
			value := recover()
			rec.breakOff(value == http.ErrAbortHandler) //nolint:errorlint // as net/http compares it
			if value != nil {
				panic(value)
			}
		}
	}()
	rec.ctx = ctx
	x.serve(ctx, next, rec.writer(), r)
	if returned = true; ctx.Err() == nil {
		rec.implyOK()
	}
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
