package chiidem_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-chi/chi/v5"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

func TestRetryIsReplayedByAnyInstance(t *testing.T) {
	w := newWorld(t)
	w.orders(w.create).order().fresh(201, "run 1").has("Idempotency-Key", "k")
	w.ok(w.led.Close())

	restarted := w.serve(router(w.create, w.open(2).middleware()))
	restarted.order().replayed(201, "run 1").has("Idempotency-Key", "k")
	restarted.post("/orders", "another", "{}").fresh(201, "run 2")
}

func TestOnlyKeyedPostAndPatchAreProtected(t *testing.T) {
	w := newWorld(t)
	for method, protected := range map[string]bool{"POST": true, "PATCH": true, "GET": false, "PUT": false, "DELETE": false, "OPTIONS": false} {
		w.run(method, func(w *world) {
			s := w.orders(w.create)
			s.do(method, "/orders", "", "Idempotency-Key", "k").fresh(201, "run 1")
			if retry := s.do(method, "/orders", "", "Idempotency-Key", "k"); protected {
				retry.replayed(201, "run 1")
			} else {
				retry.fresh(201, "run 2").has("Idempotency-Key")
			}
		})
	}
}

func TestRequestWithoutKeyPassesUntouched(t *testing.T) {
	w := newWorld(t)
	var body *countedBody
	var writer http.ResponseWriter
	watch := func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
			body, writer = &countedBody{ReadCloser: r.Body}, rw
			r.Body = body
			next.ServeHTTP(rw, r)
		})
	}
	s := w.serve(router(func(rw http.ResponseWriter, r *http.Request) {
		fmt.Fprint(rw, body.read.Load(), r.Body == body, rw == writer)
	}, watch, w.middleware(chiidem.WithMaxRequestBody(1))))

	before := w.link.writes.Load()
	s.do("POST", "/orders", "past the limit", "Tenant", "").fresh(200, "0 true true")
	same(w, "writes to the database", w.link.writes.Load(), before)

	s.post("/orders", "k", "x").fresh(200, "1 false false")
	same(w, "a keyed request is seen to write", w.link.writes.Load() > before, true)
}

type countedBody struct {
	io.ReadCloser
	read atomic.Int64
}

func (b *countedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.read.Add(int64(n))
	return n, err
}

func TestSimultaneousCopiesOverTwoInstancesRunOnce(t *testing.T) {
	w := newWorld(t)
	sites := []site{w.orders(w.create), w.serve(router(w.create, w.open(8).middleware()))}
	flood := func(copies int, body string) {
		replies, fresh := make([]reply, copies), 0
		together(copies, func(i int) { replies[i] = sites[i%2].order() })
		for _, r := range replies {
			switch {
			case r.StatusCode == http.StatusConflict:
				r.refused(409, "idempotency_in_progress")
			case r.isReplay():
				r.replayed(201, body)
			default:
				r.fresh(201, body)
				fresh++
			}
		}
		same(w, "responses that were not replays", fresh, 1)
	}
	flood(657, "run 1")
	w.wantRuns(1)

	for round := range int64(4) { // on an expired key, with a sweep in between
		w.expire()
		swept := make(chan error, 1)
		go func() {
			_, err := w.led.Sweep(w.Context())
			swept <- err
		}()
		flood(32, fmt.Sprint("run ", round+2))
		w.ok(<-swept)
		w.wantRuns(round + 2)
	}
}

func TestAfterTheWindowTheHandlerRunsButTheActionIsDedup(t *testing.T) {
	w := newWorld(t)
	s := w.orders(func(rw http.ResponseWriter, r *http.Request) {
		receipt, err := w.led.Apply(r.Context(), w.action("refund", "order"), w.insert)
		fmt.Fprint(rw, receipt.Disposition, " ", err)
	}, chiidem.WithTTL(50*time.Millisecond))
	s.order().fresh(200, "APPLIED <nil>")
	var later reply
	w.until("the key has expired", func() bool {
		later = s.order()
		return !later.isReplay()
	})
	later.fresh(200, "DEDUP <nil>")
	w.wantRows(1, "effects")
}

func TestKeyIsKeptForADayFromFirstUse(t *testing.T) {
	w := newWorld(t)
	s := w.orders(w.create)
	s.order().fresh(201, "run 1")
	s.order().replayed(201, "run 1")
	w.wantRows(1, "chiidem_requests", "expires_at = created_at + interval '24 hours'")
	w.expire()
	s.post("/orders", "k", "another body").fresh(201, "run 2")
}

func TestClaimIsCommittedBeforeTheRunAndResponseBeforeItIsSent(t *testing.T) {
	w := newWorld(t)
	g, sending := w.gate(), w.gate()
	stopAtStatus := func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
			next.ServeHTTP(statusHook{rw, func() { sending.wait(r) }}, r)
		})
	}
	_, finish := w.serve(router(g.then(w.create), stopAtStatus, w.middleware())).start(g)
	w.wantRows(1, "chiidem_requests", "status IS NULL")
	g.open()
	receive(w, "the status", sending.reached)
	w.wantRows(1, "chiidem_requests", "status = 201")
	sending.open()
	finish().fresh(201, "run 1")
}

type statusHook struct {
	http.ResponseWriter
	before func()
}

func (h statusHook) WriteHeader(status int) {
	h.before()
	h.ResponseWriter.WriteHeader(status)
}

func TestTransportsHiddenResendRunsOnce(t *testing.T) {
	w := newWorld(t)
	var arrivals atomic.Int64
	dropSecond := func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
			if arrivals.Add(1) == 2 {
				rw = statusHook{rw, func() { panic(http.ErrAbortHandler) }}
			}
			next.ServeHTTP(rw, r)
		})
	}
	s := w.serve(router(w.create, dropSecond, w.middleware()))
	s.Client().Transport.(*http.Transport).DisableKeepAlives = false
	s.post("/orders", "opens the connection", "{}").fresh(201, "run 1")
	s.order().replayed(201, "run 2")
	same(w, "requests that arrived", arrivals.Load(), 3)
}

func TestMountedTwice(t *testing.T) {
	w := newWorld(t)
	twice := func(w *world, outer, inner layer, h http.HandlerFunc) site {
		r := chi.NewRouter()
		r.Use(outer)
		r.With(inner).Handle("/orders", h)
		return w.serve(r)
	}
	one := w.middleware(chiidem.WithTransaction())
	for name, pair := range map[string][2]layer{
		"the same one":           {one, one},
		"both plain":             {w.middleware(), w.middleware()},
		"plain inside":           {one, w.middleware()},
		"disabled inside":        {w.middleware(), w.middleware(chiidem.WithDisabled(true))},
		"disabled outside":       {w.middleware(chiidem.WithDisabled(true)), one},
		"other methods, outside": {w.middleware(chiidem.WithMethods("PUT")), one},
	} {
		w.run("handled once with "+name, func(w *world) {
			s := twice(w, pair[0], pair[1], w.create)
			s.order().fresh(201, "run 1").has("Idempotency-Key", "k")
			s.order().replayed(201, "run 1")
			s.do("POST", "/orders", "").fresh(201, "run 2")
			w.wantRows(1, "chiidem_requests")
		})
	}
	for name, pair := range map[string][2]layer{
		"options inside":        {w.middleware(), one},
		"another tenant inside": {w.middleware(), chiidem.Middleware(w.led, chiidem.SingleTenant)},
		"500s stored outside":   {w.middleware(chiidem.WithStoredStatuses(func(int) bool { return true })), one},
		"a transaction outside": {w.middleware(chiidem.WithMethods("PUT"), chiidem.WithTransaction()), w.middleware()},
	} {
		w.run("refused with "+name, func(w *world) {
			twice(w, pair[0], pair[1], w.create).order().refused(500, "internal_error", "mounted twice")
			w.wantRuns(0)
			w.wantRows(0, "chiidem_requests")
		})
	}
	same(w, "the log names the double mount", strings.Contains(w.logText(), "mounted twice"), true)

	w.run("a plain one inside keeps the outer's errors", func(w *world) {
		s := twice(w, w.middleware(chiidem.WithErrorRenderer(chiidem.RenderProblemJSON)), w.middleware(), failWith(ledger.ErrNotFound))
		s.do("POST", "/orders", "").has("Content-Type", "application/problem+json")
	})
	w.run("side by side, each has its options", func(w *world) {
		hasTx := func(rw http.ResponseWriter, r *http.Request) { fmt.Fprint(rw, chiidem.Tx(r.Context()) != nil) }
		r := chi.NewRouter()
		r.Group(func(r chi.Router) {
			r.Use(w.middleware())
			r.Post("/notes", hasTx)
		})
		r.With(one).Post("/orders", hasTx)
		s := w.serve(r)
		for _, replayed := range []bool{false, true} {
			s.post("/notes", "k", "").want(replayed, 200, "false")
			s.post("/orders", "k", "").want(replayed, 200, "true")
		}
	})
}
