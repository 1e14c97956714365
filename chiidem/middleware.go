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
			x, inner := c.newExchange(r, outer)
			defer x.end()
			defer carryBack(r, inner, x)
			switch {
			case c.covers(r):
				x.serveKeyed(next, w, inner)
			case c.transaction:
				x.serveUnprotected(next, w, inner)
			default:
				next.ServeHTTP(w, inner)
			}
		})
	}
}

// covers reports whether r has a key, may have one, or needs one.
func (c *config) covers(r *http.Request) bool {
	return !c.disabled && (c.keyRequired || c.keyFunc != nil || len(r.Header[c.header]) > 0) &&
		slices.Contains(c.methods, r.Method)
}

// serveKeyed is the whole story: key, fingerprint, claim, run, save, send.
func (x *exchange) serveKeyed(next http.Handler, w http.ResponseWriter, r *http.Request) {
	start := time.Now()
	err := x.borrowRouting(r)
	defer x.returnRouting(next, r)
	if err == nil {
		x.key, err = x.readKey(w.Header(), r)
	}
	if err == nil && x.key == "" {
		x.serveUnprotected(next, w, r)
		return
	}

	event := ledger.Event{Kind: ledger.EventRequest, Outcome: "released"} // unless the handler returns
	defer func() {
		event.Route, event.Tenant, event.Key, event.Duration = x.route.pattern, x.tenant, x.key, time.Since(start)
		x.ledger.Report(x, event)
	}()

	var request ledger.Request
	var claim *ledger.Claim
	var stored *ledger.Response
	if err == nil {
		request, err = x.identify(r)
	}
	if err == nil {
		claim, stored, err = x.claim(x, request)
	}
	switch {
	case claim != nil:
		err = x.run(claim, &event, next, w, r)
	case stored != nil:
		event.Outcome, err = "replayed", x.replay(stored, w, r)
	case x.failOpen && errors.Is(err, ledger.ErrUnavailable) && !errors.Is(err, ledger.ErrInProgress):
		event.Outcome, event.Err, err = "unprotected", err, nil
		x.serve(x, next, w, r)
	}
	if err != nil {
		problem := x.writeError(w, r, err)
		left := errors.Is(err, errEnded) && errors.Is(x.Err(), context.Canceled) // no fault of ours
		if event.Outcome = problem.Code; problem.Status >= http.StatusInternalServerError && !left {
			event.Err = err
		}
	}
}

// identify finds which record the request belongs to, and what it asks for.
func (x *exchange) identify(r *http.Request) (request ledger.Request, err error) {
	if x.tenant, err = x.tenantOf.of(r); err != nil {
		return request, err
	}
	request = ledger.Request{
		Tenant: x.tenant, Key: x.key, Route: x.route.describe(), RequestID: x.RequestID(),
		TTL: x.ttl, Hold: x.hold, AnyFingerprint: x.mismatch != MismatchRefuse,
	}
	identity, path := x.route.as(x.alias, r)
	if request.Fingerprint, err = x.fingerprint(r, path); err != nil {
		return request, err
	}
	request.Scope, err = x.scope(r, identity, request.Fingerprint)
	return request, err
}

// serve passes r on, under ctx.
func (x *exchange) serve(ctx context.Context, next http.Handler, w http.ResponseWriter, r *http.Request) {
	x.served = true
	if ctx == r.Context() {
		next.ServeHTTP(w, r)
		return
	}
	inner := r.WithContext(ctx)
	defer carryBack(r, inner, ctx)
	next.ServeHTTP(w, inner)
}
