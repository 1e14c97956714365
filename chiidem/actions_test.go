package chiidem_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"testing"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

// proposing answers with the disposition of an action, or with its error.
func proposing(propose func(context.Context) (ledger.Receipt, error)) http.HandlerFunc {
	return func(rw http.ResponseWriter, r *http.Request) {
		receipt, err := propose(r.Context())
		if err != nil {
			chiidem.WriteError(rw, r, err)
			return
		}
		fmt.Fprint(rw, receipt.Disposition)
	}
}

func (w *world) charging(effect func(context.Context) error) http.HandlerFunc {
	return proposing(func(ctx context.Context) (ledger.Receipt, error) {
		return w.led.Call(ctx, w.action("charge", "order"), func(ctx context.Context, _ ledger.Attempt) (any, error) {
			w.runs.Add(1)
			return "charged", effect(ctx)
		})
	})
}

func refuseMail(context.Context, ledger.Attempt) (any, error) { return nil, ledger.NotApplied(errBoom) }

func TestRefusedEffectIsNoServerErrorAndFreesTheKey(t *testing.T) {
	w := newWorld(t)
	for name, options := range map[string][]chiidem.Option{
		"plain": nil, "in a transaction": {chiidem.WithTransaction()}, "storing all": {chiidem.WithStoredStatuses(func(int) bool { return true })},
	} {
		w.run(name, func(w *world) {
			s := w.orders(w.charging(func(context.Context) error {
				if w.runs.Load() == 1 {
					return ledger.NotApplied(errBoom)
				}
				return nil
			}), options...)
			message := s.order().has("Retry-After").refused(422, "not_applied", "no effect").Message
			same(w, "shows the cause, or asks for a retry", strings.Contains(message, "boom") || strings.Contains(message, "Retry"), false)
			s.order().fresh(200, "APPLIED")
		})
	}
}

func TestChargeThatEndsInDoubtIsMadeOnceAndFreesItsEntity(t *testing.T) {
	w := newWorld(t)
	for name, err := range map[string]error{
		"an inner Call is not applied": nil,
		"one of two errors is certain": errors.Join(ledger.NotApplied(errBoom), errBoom),
		"ErrNotApplied by hand":        ledger.ErrNotApplied,
		"ErrUnavailable":               ledger.ErrUnavailable,
		"ErrEntityLocked":              ledger.ErrEntityLocked,
		"a typed nil":                  (*pointerError)(nil),
	} {
		for mode, options := range map[string][]chiidem.Option{"": nil, ", in a transaction": {chiidem.WithTransaction()}} {
			w.run(name+mode, func(w *world) {
				s := w.orders(w.charging(func(ctx context.Context) error {
					if err != nil {
						return err
					}
					_, err := w.led.Call(ctx, w.action("mail", ""), refuseMail)
					return err
				}), options...)
				for range 3 {
					s.order().refused(409, "outcome_unknown")
				}
				w.wantRuns(1)
				w.orders(w.writing(answer(201, "")), chiidem.WithTransaction()).order().fresh(201, "")
			})
		}
	}
}

func TestInnerRefusalIsNotTheAnswerToAFailedApply(t *testing.T) {
	w := newWorld(t)
	w.orders(proposing(func(ctx context.Context) (ledger.Receipt, error) {
		return w.led.Apply(ctx, w.action("refund", ""), func(ctx context.Context, _ *sqlx.Tx) (any, error) {
			return w.led.Call(ctx, w.action("mail", ""), refuseMail)
		})
	})).order().refused(500, "internal_error")
}

func TestPanicInAnObserverOrTheLogChangesNoAnswer(t *testing.T) {
	broken := slog.NewTextHandler(writerFunc(func([]byte) (int, error) { panic(errBoom) }), &slog.HandlerOptions{Level: slog.LevelDebug})
	w := newWorld(t, ledger.WithObserver(func(context.Context, ledger.Event) { panic(errBoom) }), ledger.WithLogger(slog.New(broken)))
	s := w.orders(w.writing(w.create), chiidem.WithTransaction())
	s.order().fresh(201, "run 1")
	s.order().replayed(201, "run 1")
	w.wantCommitted(true)
	w.orders(failWith(errBoom)).post("/orders", "other", "").refused(500, "internal_error")
}

func TestForgottenKeyRunsAgainButItsActionDoesNot(t *testing.T) {
	w := newWorld(t)
	s := w.orders(w.charging(func(context.Context) error { return nil }))
	s.order().fresh(200, "APPLIED")
	forgotten, err := w.led.Forget(w.Context(), w.tenant, "k")
	w.ok(err)
	same(w, "forgotten", forgotten, 1)
	s.order().fresh(200, "DEDUP")
}
