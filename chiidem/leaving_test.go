package chiidem_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"

	"github.com/go-chi/chi/v5"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

// The router is called in place, so that it takes back its context on this
// goroutine and hands the same one to the next request.
func TestHandlerThatOutlivesTheRouterKeepsItsParameters(t *testing.T) {
	w := newWorld(t)
	for mount, use := range map[string]bool{"Use": true, "With": false} {
		for mode, options := range map[string][]chiidem.Option{"keyed": nil, "unkeyed, in a transaction": {chiidem.WithTransaction()}} {
			w.run(mount+", "+mode, func(w *world) {
				g, saw := w.gate(), make(chan string, 1)
				r, layers := chi.NewRouter(), []layer{timeoutHandler, w.middleware(options...)}
				if use {
					r.Use(layers...)
					layers = nil
				}
				r.With(layers...).Post("/items/{id}", g.then(func(_ http.ResponseWriter, r *http.Request) { saw <- chi.URLParam(r, "id") }))
				r.Get("/items/{id}", answer(200, ""))

				ctx, hangUp := context.WithCancel(w.Context())
				go func() {
					<-g.reached
					hangUp()
				}()
				mine := httptest.NewRequestWithContext(ctx, "POST", "/items/mine", nil)
				if mine.Header.Set("Tenant", w.tenant); options == nil {
					mine.Header.Set("Idempotency-Key", "k")
				}
				r.ServeHTTP(httptest.NewRecorder(), mine)
				for range 20 {
					r.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/items/theirs", nil))
				}
				g.open()
				same(w, "the parameter", receive(w, "the handler", saw), "mine")
			})
		}
	}
}

func TestActionThatOutlivesTheRouterIsNotGivenAnotherRequestsRoute(t *testing.T) {
	w := newWorld(t)
	g, r := w.gate(), chi.NewRouter()
	r.With(timeoutHandler, w.middleware()).Post("/mine", g.then(proposing(func(ctx context.Context) (ledger.Receipt, error) {
		return w.led.Apply(context.WithoutCancel(ctx), w.action("late", ""), w.insert)
	})))
	r.Get("/theirs", answer(200, ""))
	ctx, hangUp := context.WithCancel(w.Context())
	go func() {
		<-g.reached
		hangUp()
	}()
	r.ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, "POST", "/mine", nil))
	for range 20 {
		r.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/theirs", nil))
	}
	g.open()
	same(w, "the route", w.event(ledger.EventAction, "applied").Route, "")
}

func (w *world) proxyTo(upstream http.HandlerFunc) http.HandlerFunc {
	target, err := url.Parse(w.serve(upstream).URL)
	w.ok(err)
	proxy := httputil.NewSingleHostReverseProxy(target)
	proxy.ErrorLog = log.New(io.Discard, "", 0)
	return proxy.ServeHTTP
}

// flood answers 201, and writes until that fails.
func flood(rw http.ResponseWriter) error {
	rw.WriteHeader(http.StatusCreated)
	for chunk := bytes.Repeat([]byte("x"), 32<<10); ; {
		if _, err := rw.Write(chunk); err != nil {
			return err
		}
	}
}

func TestSuccessThatCouldNotBeDeliveredIsNotRunAgain(t *testing.T) {
	w := newWorld(t)
	stalls := func(rw http.ResponseWriter, r *http.Request) {
		answer(201, "start")(rw, r)
		flush(rw)
		giveUp(rw, r)
	}
	for protocol, start := range protocols {
		for name, handler := range map[string]func(w *world) http.HandlerFunc{
			"a proxy's write fails": func(w *world) http.HandlerFunc {
				return w.proxyTo(func(rw http.ResponseWriter, _ *http.Request) { _ = flood(rw) })
			},
			"a proxy's grace ends": func(w *world) http.HandlerFunc { return w.proxyTo(stalls) },
			"a failed write is answered with 500": func(*world) http.HandlerFunc {
				return func(rw http.ResponseWriter, _ *http.Request) {
					http.Error(rw, flood(rw).Error(), http.StatusInternalServerError)
				}
			},
			"a failed write is a panic": func(*world) http.HandlerFunc {
				return func(rw http.ResponseWriter, _ *http.Request) { panic(flood(rw)) }
			},
		} {
			w.run(protocol+", "+name, func(w *world) {
				grace := patience
				if strings.Contains(name, "grace") {
					grace = 0
				}
				s := w.serveBy(start, router(w.first(handler(w)), w.middleware(chiidem.WithDisconnectGrace(grace), chiidem.WithMaxResponseBody(1000))))
				response, err := s.Client().Do(s.request("POST", "/orders", strings.NewReader("{}"), "Idempotency-Key", "k"))
				w.ok(err)
				response.Body.Close()
				w.event(ledger.EventRequest, "stored")
				s.wantGone(201)
			})
		}
	}
	breaksOff := func(status int) http.HandlerFunc {
		return func(rw http.ResponseWriter, r *http.Request) {
			answer(status, "start")(rw, r)
			flush(rw)
			panic(http.ErrAbortHandler)
		}
	}
	w.run("the upstream breaks off", func(w *world) {
		s := w.orders(w.first(w.proxyTo(breaksOff(201))))
		same(w, "the client sees the break", s.order().err != nil, true)
		s.wantGone(201)
	})
	for name, c := range map[string]struct {
		h       http.HandlerFunc
		options []chiidem.Option
	}{
		"a failure":   {breaksOff(503), nil},
		"Discard":     {saying(breaksOff(201), chiidem.Discard), nil},
		"rolled back": {breaksOff(201), []chiidem.Option{chiidem.WithTransaction()}},
	} {
		w.run("but not "+name, func(w *world) {
			s := w.orders(w.first(c.h), c.options...)
			s.order()
			s.order().fresh(201, "run 2")
		})
	}
}

func TestRefusalAfterTheContextEndedIsNotKept(t *testing.T) {
	w := newWorld(t)
	for _, status := range []int{400, 499} {
		w.run(fmt.Sprint(status), func(w *world) {
			s, got := w.within(true, w.middleware(), func(rw http.ResponseWriter, r *http.Request) {
				giveUp(rw, r)
				answer(status, "cancelled")(rw, r)
			})
			got.fresh(status, "cancelled")
			s.order().fresh(201, "run 2")
		})
	}
}
