package chiidem_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

func sayTakeover(rw http.ResponseWriter, r *http.Request) {
	fmt.Fprint(rw, "takeover ", chiidem.IsTakeover(r.Context()))
}

func TestDeadOwnersKeyIsTakenOverOnce(t *testing.T) {
	w := newWorld(t)
	w.running()
	s := w.serve(router(func(rw http.ResponseWriter, r *http.Request) {
		w.runs.Add(1)
		sayTakeover(rw, r)
	}, w.open(4).middleware()))
	s.order().refused(409, "idempotency_in_progress")
	w.lapse()
	s.post("/orders", "k", "other").refused(409, "idempotency_conflict")
	together(16, func(int) { s.order() })
	w.wantRuns(2)
	s.order().replayed(200, "takeover true")
	s.post("/orders", "new", "").fresh(200, "takeover false")
}

func TestRunAfterAFailedTakeoverIsStillATakeover(t *testing.T) {
	w := newWorld(t)
	w.running()
	w.lapse()
	w.orders(answer(500, "")).order().fresh(500, "")
	w.orders(sayTakeover).order().fresh(200, "takeover true")
}

func TestStaleOwnerChangesNothing(t *testing.T) {
	w := newWorld(t)
	for _, status := range []int{201, 400, 500} {
		w.run(fmt.Sprint(status), func(w *world) {
			g := w.gate()
			s := w.orders(w.first(g.then(answer(status, "stale"))))
			_, finish := s.start(g)
			w.lapse()
			s.order().fresh(201, "run 2")
			if got := finish(); status == 500 {
				got.fresh(500, "stale")
			} else {
				got.has("Retry-After", "2").refused(409, "idempotency_in_progress")
				w.event(ledger.EventLease, "lost")
			}
			s.order().replayed(201, "run 2")
		})
	}
}

func TestLostClaimEndsTheHandlersContext(t *testing.T) {
	w := newWorld(t, ledger.WithLease(150*time.Millisecond))
	for mode, options := range map[string][]chiidem.Option{"plain": nil, "in a transaction": {chiidem.WithTransaction()}} {
		w.run(mode, func(w *world) {
			g := w.gate()
			ctx, finish := w.orders(g.then(giveUp), options...).start(g)
			w.dispossess()
			receive(w, "the context to end", ctx.Done())
			finish().refused(409, "idempotency_in_progress")
		})
	}
}

func TestActionUnderALostClaimInvitesARetry(t *testing.T) {
	w := newWorld(t, ledger.WithLease(150*time.Millisecond))
	g := w.gate()
	ctx, finish := w.orders(g.then(func(rw http.ResponseWriter, r *http.Request) {
		_, err := w.led.Apply(r.Context(), ledger.Action{Tenant: w.tenant, Key: "late", Name: "refund"},
			func(context.Context, *sqlx.Tx) (any, error) { return nil, nil })
		chiidem.WriteError(rw, r, err)
	}), chiidem.WithTransaction()).start(g)
	w.dispossess()
	receive(w, "the context to end", ctx.Done())
	finish().refused(409, "idempotency_in_progress")
}

func TestSlowHandlerKeepsItsClaim(t *testing.T) {
	w := newWorld(t, ledger.WithLease(2*time.Second))
	g := w.gate()
	s := w.orders(w.first(g.then(answer(201, "slow"))))
	ctx, finish := s.start(g)
	w.until("three leases have passed", func() bool {
		s.order().refused(409, "idempotency_in_progress")
		time.Sleep(100 * time.Millisecond)
		return w.rows("chiidem_requests", "created_at < now() - interval '6 seconds'") == 1
	})
	w.ok(ctx.Err())
	finish().fresh(201, "slow")
	s.order().replayed(201, "slow")
}

func TestHeldKeyWaitsForAnOperator(t *testing.T) {
	w := newWorld(t)
	s := w.running(chiidem.WithHoldAfterCrash())
	s.order().refused(409, "idempotency_in_progress")
	w.lapse()
	s.order().refused(409, "outcome_unknown")
	s.order().refused(409, "outcome_unknown")
	_, err := w.led.ReleaseKey(t.Context(), w.tenant, "k")
	w.ok(err)
	s.order().fresh(201, "run 2")
}

func TestWaitGetsTheFirstAttemptsOutcome(t *testing.T) {
	w := newWorld(t)
	for _, status := range []int{201, 500} {
		w.run(fmt.Sprint(status), func(w *world) {
			g, retry := w.gate(), make(chan reply, 1)
			s := w.orders(w.first(g.then(answer(status, "first"))), chiidem.WithWait(patience))
			_, finish := s.start(g)
			s.post("/orders", "k", "other").refused(409, "idempotency_conflict")
			w.orders(w.create, chiidem.WithWait(20*time.Millisecond)).order().refused(409, "idempotency_in_progress")

			before := w.link.writes.Load()
			go func() { retry <- s.order() }()
			w.until("the retry has asked several times", func() bool { return w.link.writes.Load() > before+4 })
			if finish(); status == 201 {
				(<-retry).replayed(201, "first")
			} else {
				(<-retry).fresh(201, "run 2")
			}
		})
	}
}

func TestClientThatLeaves(t *testing.T) {
	w := newWorld(t)
	// leave hangs up once h is at g, and returns when the server has noticed.
	leave := func(w *world, g *gate, h http.HandlerFunc, options ...chiidem.Option) context.Context {
		outer := make(chan context.Context, 1)
		s := w.serve(router(h, func(next http.Handler) http.Handler {
			return http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
				outer <- r.Context()
				next.ServeHTTP(rw, r)
			})
		}, w.middleware(options...)))
		ctx, hangUp := context.WithCancel(w.Context())
		defer hangUp()
		go s.send(s.request("POST", "/orders", strings.NewReader("{}"), "Idempotency-Key", "k").WithContext(ctx))
		inner := receive(w, "the handler", g.reached)
		hangUp()
		receive(w, "the server to notice", (<-outer).Done())
		return inner
	}
	for mode, options := range map[string][]chiidem.Option{"plain": nil, "in a transaction": {chiidem.WithTransaction()}} {
		w.run("lets the handler finish, "+mode, func(w *world) {
			g, rest := w.gate(), noise(200_000)
			leave(w, g, func(rw http.ResponseWriter, r *http.Request) {
				fmt.Fprint(rw, "first ")
				flush(rw)
				g.wait(r)
				receipt, _ := w.led.Apply(r.Context(), w.action("refund", ""), w.insert)
				if _, err := fmt.Fprint(rw, rest); err == nil {
					fmt.Fprint(rw, receipt.Disposition)
				}
			}, options...)
			g.open()
			w.event(ledger.EventRequest, "stored")
			w.orders(w.create).order().replayed(200, "first "+rest+"APPLIED")
		})
	}
	w.run("ends its context after the grace period", func(w *world) {
		g := w.gate()
		ctx := leave(w, g, g.then(giveUp), chiidem.WithDisconnectGrace(20*time.Millisecond))
		receive(w, "the context to end", ctx.Done())
		g.open()
		same(w, "fault", w.event(ledger.EventRequest, "ledger_unavailable").Err, nil)
		w.orders(w.create).order().fresh(201, "run 1")
	})
}
