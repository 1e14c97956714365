package ledger_test

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

// shutDown starts a Shutdown, and returns once led refuses new requests.
func (w *world) shutDown(led *ledger.Ledger) <-chan error {
	w.Helper()
	done := make(chan error, 1)
	go func() { done <- led.Shutdown(w.Context()) }()
	w.until("new requests are refused", func() bool {
		c, _, err := led.Claim(w.Context(), request("new", ""))
		if c != nil {
			c.Release(w.Context())
		}
		return errors.Is(err, ledger.ErrUnavailable)
	})
	if len(done) > 0 {
		w.Fatalf("Shutdown did not wait: %v", <-done)
	}
	return done
}

func TestShutdownWaitsForAClaimAndTheActionsUnderIt(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	c := w.claim(led, request("k", ""))
	done := w.shutDown(led)
	w.gets(ledger.Applied, nil)(led.Call(t.Context(), action("mail", ""), send))
	w.ok(c.Save(t.Context(), response("first")))
	w.ok(<-done)
	w.wantReplay(w.open(), request("k", ""), "first")
}

func TestShutdownWaitsForActionsAndTakesNoNewOnes(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	inside, finishCall := w.stall(led, action("mail", ""))
	finishApply := w.occupy(t.Context(), led, action("refund", ""))
	done := w.shutDown(led)
	w.gets("", ledger.ErrUnavailable)(led.Call(t.Context(), action("new", ""), w.neverSend))
	w.is(led.Transact(t.Context(), func(context.Context, *sqlx.Tx) error { return errBoom }), ledger.ErrUnavailable)
	w.gets(ledger.Applied, nil)(led.Apply(inside, action("inner", ""), insert))
	w.gets(ledger.Applied, nil)(finishCall(nil))
	w.ok(finishApply())
	w.ok(<-done)
	w.wantRows("chiidem_receipts WHERE disposition = 'APPLIED'", 3)
}

func TestShutdownLetsAPlanRunToItsEnd(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	var done <-chan error
	_, err := led.RunPlan(t.Context(), "plan",
		ledger.CallStep(action("first", ""), func(context.Context, ledger.Attempt) (any, error) {
			done = w.shutDown(led)
			return nil, nil
		}),
		ledger.CallStep(action("second", ""), send))
	w.ok(err)
	w.ok(<-done)
}

func TestShutdownWaitsForADeferredWrite(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	allow := w.refuse("chiidem_receipts", "true")
	w.gets(ledger.Failed, errBoom)(led.Apply(t.Context(), action("k", ""), insertThenFail))
	done := w.shutDown(led)
	allow()
	w.ok(<-done)
	w.wantHistory("k", "FAILED")
}

func TestCloseAndALateShutdownSayWhatTheyAbandon(t *testing.T) {
	w := newWorld(t)
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	for name, end := range map[string]func(*ledger.Ledger) error{
		"Close":    (*ledger.Ledger).Close,
		"Shutdown": func(led *ledger.Ledger) error { return led.Shutdown(ended) },
	} {
		var heard recording
		led := w.open(heard.of(ledger.EventWrite))
		c := w.claim(led, request(name, ""))
		_, finish := w.stall(led, action(name, ""))
		err := end(led)
		if err == nil || !strings.Contains(err.Error(), "1 claims") || !strings.Contains(err.Error(), "1 actions") ||
			errors.Is(err, context.Canceled) != (name == "Shutdown") {
			t.Errorf("%s: %v", name, err)
		}
		w.is(c.Save(t.Context(), response("")), ledger.ErrUnavailable)
		_, _ = finish(nil)
		if got := strings.Join(heard.outcomes(), " "); strings.Count(got, "abandoned") != 2 {
			t.Errorf("after %s the lost writes were told as %q", name, got)
		}
	}
}
