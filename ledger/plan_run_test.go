package ledger_test

import (
	"testing"

	"github.com/chiidem/idempotency/ledger"
)

type message string

func (m message) RequestID() string { return string(m) }
func (message) Route() string       { return "queue" }

func TestAPlanStopsAtAFailureAndFinishesWhenRunAgain(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	ctx := ledger.ContextWithOrigin(t.Context(), message("m1"))
	first, last := ledger.ApplyStep(action("a", ""), insert), ledger.CallStep(action("c", ""), send)

	receipts, err := led.RunPlan(ctx, "p1", first, ledger.ApplyStep(action("b", ""), insertThenFail), last)
	if w.is(err, errBoom); len(receipts) != 2 {
		t.Fatalf("receipts %+v", receipts)
	}
	w.wantHistory("c", "")
	receipts, err = led.RunPlan(ctx, "p1", first, ledger.ApplyStep(action("b", ""), insert), last)
	if w.ok(err); len(receipts) != 3 {
		t.Fatalf("receipts %+v", receipts)
	}
	w.wantHistory("a", "APPLIED DEDUP")
	w.wantHistory("b", "FAILED APPLIED")
	w.wantHistory("c", "APPLIED")
	w.wantRows("chiidem_receipts WHERE plan_id = 'p1' AND request_id = 'm1'", 5)
}

func TestAPlanWithABadStepRunsNone(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	for _, bad := range []ledger.Step{{}, ledger.ApplyStep(action("", ""), insert), ledger.CallStep(action("k", ""), nil)} {
		_, err := led.RunPlan(t.Context(), "p", ledger.ApplyStep(action("a", ""), insert), bad)
		w.is(err, ledger.ErrInvalid)
	}
	w.wantRows("effects", 0)
}
