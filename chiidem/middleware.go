package chiidem

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/chiidem/idempotency/ledger"
)

// Middleware runs each keyed request once and replays its response to retries.
// By default that is every POST and PATCH with an Idempotency-Key; other
// requests pass untouched. It panics on an option that makes no sense.
//
//	r.Use(chiidem.Middleware(led, tenantOf))
//
// A request must meet only one of these, so routes that need different options
// go in groups side by side, with none on the router around them:
//
//	r.Group(func(r chi.Router) {
//		r.Use(chiidem.Middleware(led, tenantOf))
//		r.Post("/notes", createNote)
//	})
//	r.With(chiidem.Middleware(led, tenantOf, chiidem.WithTransaction())).Post("/orders", createOrder)
//
// Inside another, one without options does nothing. One with options answers
// keyed requests with 500, since the key was claimed before it had a say.
func Middleware(led *ledger.Ledger, tenant TenantFunc, options ...Option) func(http.Handler) http.Handler {
	c := mustConfigure("Middleware", led, tenant, options)
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			outer := exchangeOf(r.Context())
			if outer != nil && c.serveNested(outer, next, w, r) {
				return
			}
			x, r := c.newExchange(r, outer)
			defer x.end()
			if c.covers(r) {
				x.serveKeyed(next, w, r)
			} else {
				x.serveUnprotected(next, w, r)
			}
		})
	}
}

func (c *config) covers(r *http.Request) bool {
	return !c.disabled && (c.keyRequired || len(r.Header[c.header]) > 0) && slices.Contains(c.methods, r.Method)
}

// serveKeyed is the whole story: key, fingerprint, claim, run, save, send.
func (x *exchange) serveKeyed(next http.Handler, w http.ResponseWriter, r *http.Request) {
	start := time.Now()
	event := ledger.Event{Kind: ledger.EventRequest, Outcome: "released"} // unless the handler returns
	defer func() {
		event.Route, event.Tenant, event.Key, event.Duration = x.route.pattern, x.tenant, x.key, time.Since(start)
		x.ledger.Report(r.Context(), event)
	}()

	var claim *ledger.Claim
	var stored *ledger.Response
	request, err := x.identify(w, r)
	if err == nil {
		claim, stored, err = x.claim(r.Context(), request)
	}
	switch {
	case claim != nil:
		event.Outcome, event.Err, err = x.run(claim, next, w, r)
	case stored != nil:
		event.Outcome, err = "replayed", x.replay(stored, w, r)
	case x.failOpen && errors.Is(err, ledger.ErrUnavailable):
		event.Outcome, event.Err, err = "unprotected", err, nil
		next.ServeHTTP(w, r)
	}
	if err != nil {
		problem := x.writeError(w, r, err)
		left := errors.Is(err, errEnded) && errors.Is(r.Context().Err(), context.Canceled) // no fault of ours
		if event.Outcome = problem.Code; problem.Status >= http.StatusInternalServerError && !left {
			event.Err = err
		}
	}
}

// identify finds which record the request belongs to, and what it asks for.
func (x *exchange) identify(w http.ResponseWriter, r *http.Request) (request ledger.Request, err error) {
	x.route = resolveRoute(r)
	if x.key, err = x.readKey(w.Header(), r.Header); err != nil {
		return request, err
	}
	if x.tenant, err = x.tenantOf.of(r); err != nil {
		return request, err
	}
	request = ledger.Request{
		Tenant: x.tenant, Key: x.key, Route: x.route.describe(), RequestID: x.RequestID(),
		TTL: x.ttl, Hold: x.hold, AnyFingerprint: x.mismatch != MismatchRefuse,
	}
	if request.Fingerprint, err = x.fingerprint(r); err != nil {
		return request, err
	}
	request.Scope, err = x.scope(r, request.Fingerprint)
	return request, err
}
