package ledger_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

var errRefused = ledger.NotApplied(errBoom)

func TestWhatAStepReturnsDecidesWhatBecomesOfItsPlan(t *testing.T) {
	w := newWorld(t)
	led := w.open(quickRetries)
	reconcile := func(applied bool, err error) ledger.CallOption {
		return ledger.WithReconcileAction(func(_ context.Context, _ ledger.Attempt, a ledger.Action) (any, bool, error) {
			if string(a.Payload) != `{"for":"`+a.Key+`"}` {
				t.Errorf("the reconciler was asked about %+v", a)
			}
			return nil, applied, err
		})
	}
	applies := func(name string, effect func(context.Context) error) ledger.Handler {
		return ledger.HandleApply(name, func(ctx context.Context, _ *sqlx.Tx, _ ledger.Action) (any, error) { return nil, effect(ctx) })
	}
	cases := map[string]struct {
		handler         ledger.Handler
		history, reason string // no reason is a plan that is done
		unknown         bool
	}{
		"recovers": {answers("recovers", []error{errRefused, errRefused}), "FAILED FAILED APPLIED", "", false},
		"limit":    {answers("limit", []error{errRefused, errRefused, errRefused}), "FAILED FAILED FAILED", "gave up after attempt 3", false},
		"final":    {answers("final", []error{ledger.Final(errRefused)}), "FAILED", "boom", false},
		"inside":   {answers("inside", []error{ledger.NotApplied(fmt.Errorf("card: %w", ledger.Final(errBoom)))}), "FAILED", "card: boom", false},
		"unknown":  {answers("unknown", []error{errBoom}), "UNKNOWN", "outcome unknown", true},
		"unsure":   {answers("unsure", []error{ledger.Final(errBoom)}, ledger.WithSafeRepeat()), "UNKNOWN", "outcome unknown", true},
		"repeat":   {answers("repeat", []error{errBoom}, ledger.WithSafeRepeat()), "UNKNOWN APPLIED", "", false},
		"refused":  {answers("refused", []error{errBoom, ledger.Final(errRefused)}, ledger.WithSafeRepeat()), "UNKNOWN FAILED", "boom", true},
		"found":    {answers("found", []error{errBoom, errBoom}, reconcile(true, nil)), "UNKNOWN APPLIED", "", false},
		"missing":  {answers("missing", []error{errBoom}, reconcile(false, nil)), "UNKNOWN FAILED APPLIED", "", false},
		"silent":   {answers("silent", []error{errBoom}, reconcile(false, errBoom)), "UNKNOWN", "reconcile: boom", true},
		"apply":    {applies("apply", func(context.Context) error { return ledger.Final(errBoom) }), "FAILED", "boom", false},
		"panics":   {applies("panics", func(context.Context) error { panic("oops") }), "FAILED FAILED FAILED", "panicked: oops", false},
		"crashes": {ledger.HandleCall("crashes", func(context.Context, ledger.Attempt, ledger.Action) (any, error) { panic("oops") }),
			"UNKNOWN", "panicked: oops", true},
		"nested": {applies("nested", func(ctx context.Context) error { // the mark is the inner action's
			_, err := led.Apply(ctx, action("inner", ""), func(context.Context, *sqlx.Tx) (any, error) { return nil, ledger.Final(errBoom) })
			return err
		}), "FAILED FAILED FAILED", "gave up", false},
	}
	handlers := []ledger.Handler{books("book")}
	for name, c := range cases {
		handlers = append(handlers, c.handler)
		w.submit(led, name, step(name, name), step("book", "after "+name))
	}
	w.execute(led, handlers...)
	for name, c := range cases {
		p, err := led.WaitForPlan(t.Context(), "acme", name, patience)
		w.ok(err)
		state, at, next := ledger.PlanStuck, 1, ""
		if c.reason == "" {
			state, at, next = ledger.PlanDone, 2, "APPLIED"
		}
		if p.State != state || p.Step != at || !strings.Contains(p.Reason, c.reason) || p.OutcomeUnknown != c.unknown ||
			w.history(name) != c.history || w.history("after "+name) != next {
			t.Errorf("%s: %+v, after %s", name, p, w.history(name))
		}
	}
}

func TestAFailedStepWaitsOutItsBackoff(t *testing.T) {
	w := newWorld(t)
	led := w.open(ledger.WithPlanRetries(9, time.Minute))
	w.submit(led, "p", step("mail", "a"))
	w.db.MustExec(`UPDATE chiidem_plans SET attempts = 2`)
	w.execute(led, answers("mail", []error{errRefused}))
	p := w.planWhen(led, "p", func(p ledger.Plan) bool { return p.Attempts == 3 })
	if wait := p.DueAt.Sub(p.UpdatedAt); wait < 3*time.Minute || wait > 4*time.Minute || !strings.Contains(p.Reason, "boom") {
		t.Fatalf("waits %v: %+v", wait, p)
	}
	w.submit(w.open(), "later", step("mail", "b"))
	w.planIn(led, "later", ledger.PlanDone)
	w.wantHistory("a", "FAILED")
}

func TestALockedEntityCostsNoAttempt(t *testing.T) {
	w := newWorld(t)
	var heard recording
	led := w.open(ledger.WithLockWait(0), ledger.WithPlanRetries(1, time.Millisecond), heard.of(ledger.EventPlan))
	_, finish := w.stall(w.open(), action("holder", "e"))
	w.execute(led, books("refund"))
	w.submit(led, "p", action("k", "e"))
	w.until("it has been put off", func() bool { return len(heard.all()) > 2 })
	w.gets(ledger.Applied, nil)(finish(nil))
	w.planIn(led, "p", ledger.PlanDone)
}

func TestAStrictStepThatConflictsIsStuck(t *testing.T) {
	w := newWorld(t)
	led, a := w.open(), step("book", "a")
	w.gets(ledger.Applied, nil)(led.Apply(t.Context(), action("a", ""), insert))
	a.Strict = true
	w.submit(led, "p", a)
	w.execute(led, books("book"))
	w.planIn(led, "p", ledger.PlanStuck)
	w.wantHistory("a", "APPLIED CONFLICT")
}

func TestAPlanGoesOnUnaskedOnceItsStepIsSettled(t *testing.T) {
	w := newWorld(t)
	led, operator := w.open(), w.open()
	w.execute(led, answers("charge", []error{errBoom, errBoom, errBoom}), books("book"))
	for _, id := range []string{"applied", "freed", "repeated"} {
		w.submit(led, id, step("charge", id), step("book", "after "+id))
		w.planIn(led, id, ledger.PlanStuck)
	}
	_, err := operator.RetryPlan(t.Context(), "acme", "freed")
	w.ok(err)
	w.planIn(led, "freed", ledger.PlanStuck)
	w.wantHistory("freed", "UNKNOWN")

	for id, history := range map[string]string{"applied": "UNKNOWN APPLIED DEDUP", "freed": "UNKNOWN FAILED APPLIED"} {
		_, err := operator.Resolve(t.Context(), "acme", id, ledger.Resolution{Applied: id == "applied", Reason: "asked"})
		w.ok(err)
		w.wantRows("chiidem_plans WHERE state = 'stuck' AND id = '"+id+"'", 0)
		w.planIn(led, id, ledger.PlanDone)
		w.wantHistory(id, history)
	}
	w.planIn(led, "repeated", ledger.PlanStuck)
	w.gets(ledger.Applied, nil)(operator.Call(t.Context(), step("charge", "repeated"), send, ledger.WithSafeRepeat()))
	w.planIn(led, "repeated", ledger.PlanDone)
	w.wantRows("effects", 3)
}

func TestAnOperatorRetriesOrCancelsOnlyAPlanThatWaits(t *testing.T) {
	w := newWorld(t)
	led, g, ctx := w.open(), newGate(), t.Context()
	defer g.open()
	w.execute(led, answers("mail", []error{ledger.Final(errRefused), ledger.Final(errRefused)}), g.handler("slow"))
	for _, id := range []string{"retried", "cancelled"} {
		w.submit(led, id, step("mail", id))
		w.planIn(led, id, ledger.PlanStuck)
	}
	w.submit(led, "running", step("slow", "running"))
	w.submit(led, "unhandled", step("unhandled", "unhandled"))
	<-g.inside
	retry := func(id string) error { _, err := led.RetryPlan(ctx, "acme", id); return err }
	cancel := func(id, why string) error { _, err := led.CancelPlan(ctx, "acme", id, why); return err }

	w.ok(errors.Join(retry("retried"), cancel("cancelled", "why"), cancel("cancelled", "again"), cancel("unhandled", "why")))
	w.planIn(led, "retried", ledger.PlanDone)
	for _, err := range []error{retry("retried"), retry("cancelled"), retry("running"), cancel("retried", "why"), cancel("running", "why"), cancel("cancelled", "")} {
		w.is(err, ledger.ErrInvalid)
	}
	w.is(retry("none"), ledger.ErrNotFound)
	w.is(cancel("none", "why"), ledger.ErrNotFound)
	w.submit(led, "cancelled", step("mail", "cancelled"))
	w.wantRows("chiidem_plans WHERE state = 'cancelled' AND reason = 'why' AND payloads IS NULL", 2)
	w.wantHistory("cancelled", "FAILED")
}

func TestAPlanThatCannotBeTrustedRunsNoStep(t *testing.T) {
	w := newWorld(t)
	led := w.open(quickRetries)
	damage := map[string]string{
		"erased":               `payloads = NULL`,
		"cannot read":          `payloads = '\xff00'`,
		"payloads are damaged": `payloads = overlay(payloads placing 'X' from 5)`,
		"damaged":              `payloads = '\x00ff'`,
		"steps are damaged":    `steps = '[]'`,
		"keep dying":           `attempts = 3, owner = '00000000-0000-4000-8000-000000000000', lease_until = 'epoch'`,
	}
	for reason, set := range damage {
		w.submit(led, reason, step("book", reason))
		w.db.MustExec(`UPDATE chiidem_plans SET ` + set + ` WHERE id = '` + reason + `'`)
	}
	w.execute(led, books("book"))
	w.until("all are stuck", func() bool {
		return w.count("chiidem_plans WHERE state = 'stuck' AND strpos(reason, id) > 0") == len(damage)
	})
	w.wantRows("chiidem_receipts", 0)
	_, err := led.RetryPlan(t.Context(), "acme", "erased")
	w.is(err, ledger.ErrInvalid)
}
