package chiidem_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/go-chi/chi/v5/middleware"
	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

// writing has h follow one write through Tx and one applied action.
func (w *world) writing(h http.HandlerFunc) http.HandlerFunc {
	return func(rw http.ResponseWriter, r *http.Request) {
		_, err := w.insert(r.Context(), chiidem.Tx(r.Context()))
		if err == nil {
			_, err = w.led.Apply(r.Context(), w.action("refund", "order"), w.insert)
		}
		if err != nil {
			chiidem.WriteError(rw, r, err)
			return
		}
		h(rw, r)
	}
}

func (w *world) wantCommitted(committed bool) {
	w.Helper()
	n := map[bool]int{true: 1}[committed]
	w.wantRows(2*n, "effects")
	w.wantRows(n, "chiidem_actions")
	w.wantRows(n, "chiidem_receipts")
}

func sendMail(context.Context, ledger.Attempt) (any, error) { return "sent", nil }

func TestStatusDecidesTheCommit(t *testing.T) {
	w := newWorld(t)
	for name, c := range map[string]struct {
		status            int
		verdicts          []func(context.Context)
		committed, stored bool
	}{
		"201": {201, nil, true, true}, "303": {303, nil, true, true},
		"400": {400, nil, false, true}, "429": {429, nil, false, false}, "500": {500, nil, false, false},
		"201, Discard":            {201, []func(context.Context){chiidem.Discard}, true, false},
		"200, Rollback":           {200, []func(context.Context){chiidem.Rollback}, false, false},
		"200, Rollback, Keep":     {200, []func(context.Context){chiidem.Rollback, chiidem.Keep}, false, true},
		"200, Withhold, Rollback": {200, []func(context.Context){chiidem.Withhold, chiidem.Rollback}, false, false},
		"400, Rollback":           {400, []func(context.Context){chiidem.Rollback}, false, true},
		"500, Keep":               {500, []func(context.Context){chiidem.Keep}, false, true},
	} {
		h := func(w *world) http.HandlerFunc {
			return w.first(w.writing(saying(answer(c.status, "x"), c.verdicts...)))
		}
		w.run(name, func(w *world) {
			w.orders(h(w), chiidem.WithTransaction()).wantFirst(c.status, "x", c.stored)
			w.wantCommitted(c.committed)
		})
		w.run(name+" without a key", func(w *world) {
			w.orders(h(w), chiidem.WithTransaction()).do("POST", "/orders", "").fresh(c.status, "x")
			w.wantCommitted(c.committed)
			w.wantRows(0, "chiidem_requests")
		})
	}
	w.run("without a transaction, Rollback frees no key", func(w *world) {
		w.orders(w.first(saying(answer(200, "x"), chiidem.Rollback))).wantFirst(200, "x", true)
	})
	w.run("switched off, there is still a transaction", func(w *world) {
		w.orders(w.writing(answer(400, "")), chiidem.WithTransaction(), chiidem.WithDisabled(true)).order().fresh(400, "")
		w.wantCommitted(false)
		w.wantRows(0, "chiidem_requests")
	})
}

func TestPanicRollsBack(t *testing.T) {
	w := newWorld(t)
	idem := w.middleware(chiidem.WithTransaction())
	for side, layers := range map[string][]layer{"outside": {recoverer, idem}, "inside": {idem, recoverer}} {
		w.run("recoverer "+side, func(w *world) {
			s := w.serve(router(w.writing(func(rw http.ResponseWriter, r *http.Request) {
				w.create(rw, r)
				flush(rw)
				panic(errBoom)
			}), layers...))
			s.order().fresh(500, "")
			s.do("POST", "/orders", "").fresh(500, "")
			w.wantCommitted(false)
			w.wantRows(0, "chiidem_requests")
		})
	}
}

func TestWritesAndActionsAreUnseenUntilTheResponseIsStored(t *testing.T) {
	w := newWorld(t)
	g := w.gate()
	_, finish := w.orders(w.writing(g.then(w.create)), chiidem.WithTransaction()).start(g)
	w.wantCommitted(false)
	finish().fresh(201, "run 1")
	w.wantCommitted(true)
	w.wantRows(1, "chiidem_requests", "status = 201")
}

func TestNothingIsSentBeforeTheCommit(t *testing.T) {
	w := newWorld(t)
	for name, spoil := range map[string]func(w *world, tx *sqlx.Tx){
		"a deferred constraint": func(w *world, tx *sqlx.Tx) { tx.MustExec(`INSERT INTO effects VALUES ($1, 'a'), ($1, 'a')`, w.tenant) },
		"an ignored error":      func(_ *world, tx *sqlx.Tx) { _, _ = tx.Exec(`SELECT 1/0`) },
		"its own rollback":      func(_ *world, tx *sqlx.Tx) { tx.Rollback() },
	} {
		w.run(name, func(w *world) {
			s := w.orders(w.writing(func(rw http.ResponseWriter, r *http.Request) {
				spoil(w, chiidem.Tx(r.Context()))
				rw.Header().Set("Location", "/orders/1")
				answer(201, noise(9000))(rw, r)
				flush(rw)
				if _, _, err := http.NewResponseController(rw).Hijack(); !errors.Is(err, http.ErrNotSupported) {
					w.Errorf("Hijack: %v", err)
				}
			}), chiidem.WithTransaction(), chiidem.WithMaxResponseBody(1))
			s.order().has("Location").has("Idempotency-Key", "k").refused(500, "internal_error")
			s.do("POST", "/orders", "").has("Location").refused(500, "internal_error")
			w.wantCommitted(false)
			w.wantRows(0, "chiidem_requests")
		})
	}
	for name, h := range map[string]http.HandlerFunc{"a lost lease": answer(201, ""), "a lost lease and Discard": saying(answer(201, ""), chiidem.Discard)} {
		w.run(name, func(w *world) {
			g := w.gate()
			s := w.orders(w.first(w.writing(g.then(h))), chiidem.WithTransaction())
			_, finish := s.start(g)
			w.lapse()
			s.order().fresh(201, "run 2")
			finish().refused(409, "idempotency_in_progress")
			w.wantCommitted(false)
			s.order().replayed(201, "run 2")
		})
	}
	w.run("an outage", func(w *world) {
		g := w.gate()
		s := w.orders(w.first(w.writing(g.then(answer(201, "")))), chiidem.WithTransaction(), chiidem.WithWait(patience))
		_, finish := s.start(g)
		w.link.cut()
		finish().refused(503, "ledger_unavailable")
		w.link.mend()
		w.wantCommitted(false)
		s.order().fresh(201, "run 2")
	})
}

func TestFailedActionAndCallOutliveTheRollback(t *testing.T) {
	w := newWorld(t)
	for status, committed := range map[int]int{200: 1, 422: 0} {
		w.run(fmt.Sprint(status), func(w *world) {
			w.orders(func(rw http.ResponseWriter, r *http.Request) {
				failed, _ := w.led.Apply(r.Context(), w.action("bad", "order"), func(ctx context.Context, tx *sqlx.Tx) (any, error) {
					return tx.ExecContext(ctx, `SELECT 1/0`)
				})
				applied, _ := w.led.Apply(r.Context(), w.action("good", "order"), w.insert)
				called, _ := w.led.Call(r.Context(), w.action("mail", "order"), sendMail)
				answer(status, fmt.Sprint(failed.Disposition, applied.Disposition, called.Disposition))(rw, r)
			}, chiidem.WithTransaction()).order().fresh(status, "FAILEDAPPLIEDAPPLIED")
			w.wantRows(committed, "effects")
			w.wantRows(committed, "chiidem_receipts", "idempotency_key = 'good'")
			w.wantRows(1, "chiidem_receipts", "idempotency_key = 'bad'", "disposition = 'FAILED'")
			w.wantRows(1, "chiidem_receipts", "idempotency_key = 'mail'", "disposition = 'APPLIED'")
		})
	}
}

func (w *world) applyAndCall(rw http.ResponseWriter, r *http.Request) {
	key := chiidem.Key(r.Context())
	_, err := w.led.Apply(r.Context(), w.action("refund "+key, key), w.insert)
	if err == nil {
		_, err = w.led.Call(r.Context(), w.action("mail "+key, key), sendMail)
	}
	if err != nil {
		chiidem.WriteError(rw, r, err)
	}
}

func TestMoreRequestsThanConnectionsNeverDeadlock(t *testing.T) {
	w := newWorld(t)
	for _, pool := range []int{2, 8} {
		w.run(fmt.Sprint("pool of ", pool), func(w *world) {
			w.instance = w.open(pool)
			s, replies := w.orders(w.applyAndCall, chiidem.WithTransaction()), make([]reply, 32)
			together(len(replies), func(i int) { replies[i] = s.post("/orders", fmt.Sprint(i), "") })
			for _, got := range replies {
				got.fresh(200, "")
			}
			w.wantRows(32, "effects")
			w.wantRows(64, "chiidem_receipts", "disposition = 'APPLIED'")
		})
	}
}

func TestPoolOfOne(t *testing.T) {
	w := newWorld(t)
	w.instance = w.open(1)
	w.run("applies", func(w *world) {
		s, replies := w.orders(w.writing(answer(201, "")), chiidem.WithTransaction()), make([]reply, 8)
		together(len(replies), func(i int) { replies[i] = s.post("/orders", fmt.Sprint(i), "") })
		for i, got := range replies {
			got.fresh(201, "")
			s.post("/orders", fmt.Sprint(i), "").replayed(201, "")
		}
		w.wantRows(8+1, "effects")
	})
	w.run("stores a refusal", func(w *world) {
		w.orders(w.writing(answer(400, "")), chiidem.WithTransaction()).wantFirst(400, "", true)
	})
	w.run("cannot call in a transaction, and says why", func(w *world) {
		w.orders(func(rw http.ResponseWriter, r *http.Request) {
			_, err := w.led.Call(r.Context(), w.action("mail", ""), sendMail)
			fmt.Fprint(rw, err != nil && strings.Contains(err.Error(), "pool"))
		}, chiidem.WithTransaction()).order().fresh(200, "true")
	})
}

func TestLockedEntityInvitesARetry(t *testing.T) {
	w := newWorld(t, ledger.WithLockWait(10*time.Millisecond))
	g := w.gate()
	_, finish := w.orders(w.writing(g.then(w.create)), chiidem.WithTransaction()).start(g)
	s := w.orders(w.applyAndCall)
	s.post("/orders", "order", "").has("Retry-After", "2").refused(409, "entity_locked")
	finish().fresh(201, "run 1")
	s.post("/orders", "order", "").fresh(200, "")
}

func TestReceiptsCarryTheRequestIDAndEventsTheRoute(t *testing.T) {
	w := newWorld(t)
	for name, key := range map[string][]string{"keyed": {"Idempotency-Key", "k"}, "unkeyed": nil} {
		w.run(name, func(w *world) {
			w.serve(router(w.applyAndCall, middleware.RequestID, w.middleware())).
				do("POST", "/orders/7", "", append(key, "X-Request-Id", "req-1")...).fresh(200, "")
			w.wantRows(2, "chiidem_receipts", "request_id = 'req-1'")
			same(w, "route", w.event(ledger.EventAction, "applied").Route, "/orders/{id}")
		})
		w.run(name+", without chi's", func(w *world) {
			got := w.orders(func(rw http.ResponseWriter, r *http.Request) {
				w.applyAndCall(rw, r)
				chiidem.WriteError(rw, r, errBoom)
			}).do("POST", "/orders", "", key...)
			w.wantRows(2, "chiidem_receipts", "request_id = '"+got.refused(500, "internal_error").RequestID+"'")
		})
	}
}
