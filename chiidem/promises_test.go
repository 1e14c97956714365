package chiidem_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

func TestFailOpenNeverRunsAKeyThatIsKnownToBeTaken(t *testing.T) {
	w := newWorld(t)
	w.run("seen in progress, while waiting", func(w *world) {
		w.running()
		w.instance = w.open(2)
		s, retry := w.orders(w.create, chiidem.WithFailOpen(), chiidem.WithWait(patience)), make(chan reply, 1)
		s.post("/orders", "k", "other").refused(409, "idempotency_conflict")
		writes := w.link.writes.Load()
		go func() { retry <- s.order() }()
		w.until("the retry has asked several times", func() bool { return w.link.writes.Load() > writes+20 })
		w.link.cut()
		(<-retry).has("Retry-After", "2").refused(503, "ledger_unavailable")
		w.wantRuns(1)
	})
	w.run("held by this process", func(w *world) {
		w.instance = w.open(2)
		s := w.running(chiidem.WithFailOpen())
		w.link.cut()
		got := s.order()
		same(w, fmt.Sprint("invites a retry: ", got), got.Header.Get("Retry-After"), "2")
		w.wantRuns(1)
	})
	w.run("seen as done, and then its body is out of reach", func(w *world) {
		w.instance = w.open(2)
		body := noise(70_000)
		s := w.orders(w.first(answer(201, body)), chiidem.WithFailOpen())
		s.order().fresh(201, body)
		w.link.cutAfterReading(len(body) / 2)
		s.order().refused(503, "ledger_unavailable")
		w.wantRuns(1)
	})
}

func TestKeyThatExpiresInMidRunIsStillReplayed(t *testing.T) {
	w := newWorld(t)
	g, retry := w.gate(), make(chan reply, 1)
	s := w.orders(w.first(g.then(answer(201, "first"))), chiidem.WithWait(patience))
	_, finish := s.start(g)
	w.expire()
	go func() { retry <- s.order() }()
	finish().fresh(201, "first")
	(<-retry).replayed(201, "first")
	s.order().replayed(201, "first")
}

func TestOutageLongerThanTheLeaseRunsOnceInAProcess(t *testing.T) {
	w := newWorld(t, ledger.WithLease(300*time.Millisecond))
	for name, endsInTheOutage := range map[string]bool{"the handler outlasts it": false, "the save waits for its end": true} {
		w.run(name, func(w *world) {
			g := w.gate()
			s := w.orders(w.first(g.then(answer(201, "first"))))
			_, finish := s.start(g)
			finish = sync.OnceValue(finish)
			if w.link.cut(); endsInTheOutage {
				finish()
			}
			w.until("the lease has run out", func() bool {
				s.order().refused(503, "ledger_unavailable")
				return w.rows("chiidem_requests", "lease_until < now()")+w.rows("chiidem_leases", "lease_until > now()")*2 == 1
			})
			w.link.mend()
			for range 5 {
				got := s.order()
				same(w, fmt.Sprint("is a replay or invites a retry: ", got), got.isReplay() || got.Header.Get("Retry-After") == "2", true)
			}
			finish().fresh(201, "first")
			w.until("the save has gone through", func() bool { return w.rows("chiidem_requests", "status = 201") == 1 })
			s.order().replayed(201, "first")
			w.wantRuns(1)
		})
	}
}

func TestWorkThatOutlivesTheRequestsTransaction(t *testing.T) {
	w := newWorld(t)
	for status, committed := range map[int]bool{202: true, 422: false} {
		w.run(fmt.Sprint(status), func(w *world) {
			g := w.gate()
			ctx, finish := w.orders(g.then(answer(status, "")), chiidem.WithTransaction()).start(g)
			finish().fresh(status, "")
			ctx = context.WithoutCancel(ctx)

			_, applyErr := w.led.Apply(ctx, w.action("later", "order"), w.insert)
			transactErr := w.led.Transact(ctx, w.insertOnly)
			if committed {
				w.ok(errors.Join(applyErr, transactErr))
				w.wantRows(2, "effects")
			} else {
				same(w, fmt.Sprint("the errors name the cause: ", applyErr, transactErr),
					strings.Contains(fmt.Sprint(applyErr), "transaction") && strings.Contains(fmt.Sprint(transactErr), "transaction"), true)
				w.wantRows(0, "effects")
			}
			same(w, "the request's own has ended", w.insertOnly(ctx, chiidem.Tx(ctx)) != nil, true)
		})
	}
}

func TestWaitersForOneEntityLeaveThePoolToOthers(t *testing.T) {
	w := newWorld(t)
	w.instance = w.open(16, ledger.WithLockWait(10*patience))
	g, replies := w.gate(), make(chan reply, 45)
	var entered atomic.Int64
	_, finish := w.orders(w.writing(g.then(answer(201, ""))), chiidem.WithTransaction()).start(g)
	s := w.orders(func(rw http.ResponseWriter, r *http.Request) {
		entered.Add(1)
		if _, err := w.led.Apply(r.Context(), w.action(chiidem.Key(r.Context()), "order"), w.insert); err != nil {
			chiidem.WriteError(rw, r, err)
		}
	}, chiidem.WithTransaction())
	for i := range cap(replies) {
		go func() { replies <- s.post("/orders", fmt.Sprint(i), "") }()
	}
	w.until("they could fill the pool", func() bool { return entered.Load() >= 13 })
	w.orders(answer(201, "served"), chiidem.WithTransaction()).order("Tenant", "other").fresh(201, "served")
	finish().fresh(201, "")
	for range cap(replies) {
		if got := <-replies; got.StatusCode != http.StatusOK {
			got.refused(409, "entity_locked")
		}
	}
}

func TestStalledUploadsHoldNoTransaction(t *testing.T) {
	w := newWorld(t)
	for name, sent := range map[string]string{"within the limit": "start", "past it": noise(40_000)} {
		w.run(name, func(w *world) {
			const uploads = 14
			var arrived atomic.Int64
			s := w.serve(router(echo, before(func(http.ResponseWriter, *http.Request) { arrived.Add(1) }),
				w.middleware(chiidem.WithTransaction(), chiidem.WithMaxRequestBody(100))))
			g, replies := w.gate(), make(chan reply, uploads)
			for range uploads {
				body := io.MultiReader(strings.NewReader(sent), readerFunc(func([]byte) (int, error) {
					<-g.opened
					return 0, io.EOF
				}), strings.NewReader("end"))
				go func() { replies <- s.send(s.request("POST", "/orders", body)) }()
			}
			w.until("all have arrived", func() bool { return arrived.Load() == uploads })
			s.order("Tenant", "other"+w.tenant).fresh(200, "{}")
			g.open()
			for range uploads {
				(<-replies).fresh(200, sent+"end")
			}
		})
	}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestUnkeyedUploadEndsForTheHandlerAsItDid(t *testing.T) {
	w := newWorld(t)
	for _, size := range []int{0, 99, 100, 101, 102, 16<<10 + 101, 50_000} {
		for _, end := range []error{io.EOF, errBoom} {
			body := noise(size)
			w.serve(router(func(rw http.ResponseWriter, r *http.Request) {
				got, err := io.ReadAll(r.Body)
				fmt.Fprint(rw, string(got) == body, errors.Is(err, errBoom))
			}, before(func(_ http.ResponseWriter, r *http.Request) {
				r.Body = io.NopCloser(io.MultiReader(r.Body, readerFunc(func([]byte) (int, error) { return 0, end })))
			}), w.middleware(chiidem.WithTransaction(), chiidem.WithMaxRequestBody(100)))).
				do("POST", "/orders", body).fresh(200, fmt.Sprint(true, errors.Is(end, errBoom)))
		}
	}
}

func TestPanicInAnyOfTheUsersFunctionsLeavesNothingHeld(t *testing.T) {
	w := newWorld(t)
	w.instance = w.open(2) // room for one transaction
	for name, c := range map[string]struct {
		option chiidem.Option
		status int
	}{
		"WithKeyFunc":        {chiidem.WithKeyFunc(func(*http.Request, []byte) (string, error) { panic(errBoom) }), 201},
		"WithKeyValidator":   {chiidem.WithKeyValidator(func(string) (string, error) { panic(errBoom) }), 201},
		"WithUserScope":      {chiidem.WithUserScope(func(*http.Request) string { panic(errBoom) }), 201},
		"WithFingerprint":    {chiidem.WithFingerprint(func(*http.Request, []byte) ([]byte, error) { panic(errBoom) }), 201},
		"WithStoredStatuses": {chiidem.WithStoredStatuses(func(int) bool { panic(errBoom) }), 201},
		"the same, on a 4xx": {chiidem.WithStoredStatuses(func(int) bool { panic(errBoom) }), 400},
		"WithErrorRenderer":  {chiidem.WithErrorRenderer(func(http.ResponseWriter, *http.Request, chiidem.Problem) { panic(errBoom) }), 0},
	} {
		w.run(name, func(w *world) {
			h := answer(c.status, "")
			if c.status == 0 {
				h = failWith(ledger.ErrNotFound)
			}
			w.serve(router(w.writing(h), recoverer, w.middleware(chiidem.WithTransaction(), c.option))).order().fresh(500, "")
			w.wantCommitted(false)
			w.orders(w.create, chiidem.WithTransaction()).order().fresh(201, "run 1")
		})
	}
	w.run("WithOnReplay", func(w *world) {
		s := w.serve(router(w.create, recoverer, w.middleware(chiidem.WithOnReplay(func(int, http.Header) int { panic(errBoom) }))))
		s.order().fresh(201, "run 1")
		same(w, "status", s.order().StatusCode, 500)
		w.orders(w.create).order().replayed(201, "run 1")
	})
}

type pointerError struct{ cause error }

func (e *pointerError) Error() string { return "wrapped: " + e.cause.Error() }
func (e *pointerError) Unwrap() error { return e.cause }

func TestUsersErrorsSteerNothing(t *testing.T) {
	w := newWorld(t)
	var typedNil *pointerError
	for name, err := range map[string]error{"nil": nil, "typed nil": typedNil, "wrapped": fmt.Errorf("pay: %w", error(typedNil))} {
		w.run("WriteError of "+name, func(w *world) {
			s := w.orders(w.first(failWith(err)))
			s.order().refused(500, "internal_error")
			same(w, "the log says why", strings.Contains(w.event(ledger.EventError, "internal_error").Err.Error(), "nil"), true)
			s.order().fresh(201, "run 2")
		})
	}
	for _, err := range []error{typedNil, ledger.ErrUnavailable} {
		for _, option := range []chiidem.Option{
			chiidem.WithKeyFunc(func(*http.Request, []byte) (string, error) { return "", err }),
			chiidem.WithKeyValidator(func(string) (string, error) { return "", err }),
			chiidem.WithFingerprint(func(*http.Request, []byte) ([]byte, error) { return nil, err }),
		} {
			w.orders(w.create, option, chiidem.WithFailOpen()).order().refused(400, "invalid_parameter")
		}
	}
	w.wantRuns(0)
}
