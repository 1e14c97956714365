package ledger_test

import (
	"context"
	"encoding/json"
	"errors"
	"math"
	"reflect"
	"strings"
	"testing"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

func TestADuplicateGetsTheFirstResultAndAReceiptOfItsOwn(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	first := w.gets(ledger.Applied, nil)(led.Apply(t.Context(), action("k", "e"), insert))
	second := w.gets(ledger.Dedup, nil)(led.Apply(t.Context(), action("k", "e"), insert))
	if !second.OK || second.DuplicateOf.UUID != first.ID || second.ID == first.ID || string(second.Result) != `"done"` {
		t.Fatalf("first %+v, second %+v", first, second)
	}
	for _, returned := range []ledger.Receipt{first, second} {
		if stored, err := led.Receipt(t.Context(), "acme", returned.ID); !reflect.DeepEqual(stored, returned) {
			t.Fatalf("returned %+v, stored %+v, %v", returned, stored, err)
		}
	}
	other := action("k", "e")
	other.Tenant = "other"
	w.gets(ledger.Applied, nil)(led.Apply(t.Context(), other, insert))
	w.wantRows("effects", 2)
}

func Test657ProposalsApplyOnce(t *testing.T) {
	w := newWorld(t)
	instances := []*ledger.Ledger{w.open(ledger.WithLockWait(patience)), w.open(ledger.WithLockWait(patience))}
	together(657, func(i int) {
		if _, err := instances[i%2].Apply(t.Context(), action("k", "e"), insert); err != nil {
			t.Error(err)
		}
	})
	w.wantRows("effects", 1)
	w.wantRows("chiidem_receipts WHERE disposition = 'APPLIED'", 1)
	w.wantRows("chiidem_receipts WHERE disposition = 'DEDUP'", 656)
}

func TestAFailedActionIsRolledBackAndRunsAgain(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	if r := w.gets(ledger.Failed, errBoom)(led.Apply(t.Context(), action("k", "e"), insertThenFail)); r.OK || r.Error != "boom" {
		t.Fatalf("receipt %+v", r)
	}
	func() {
		defer func() {
			if got := recover(); got != "oops" {
				t.Errorf("the panic became %v", got)
			}
		}()
		_, _ = led.Apply(t.Context(), action("k", "e"), func(ctx context.Context, tx *sqlx.Tx) (any, error) {
			_, _ = insert(ctx, tx)
			panic("oops")
		})
	}()
	w.wantRows("effects", 0)
	w.gets(ledger.Applied, nil)(led.Apply(t.Context(), action("k", "e"), insert))
	w.wantHistory("k", "FAILED FAILED APPLIED")
}

func TestNothingIsADuplicateOfAnActionInFlight(t *testing.T) {
	w := newWorld(t)
	led, impatient := w.open(), w.open(ledger.WithLockWait(0))
	w.gets(ledger.Failed, errBoom)(led.Apply(t.Context(), action("k", ""), func(context.Context, *sqlx.Tx) (any, error) {
		w.gets("", ledger.ErrEntityLocked)(impatient.Apply(t.Context(), action("k", ""), insert))
		w.gets("", ledger.ErrEntityLocked)(impatient.Call(t.Context(), action("k", ""), w.neverSend))
		return nil, errBoom
	}))
	w.gets(ledger.Applied, nil)(impatient.Apply(t.Context(), action("k", ""), insert))
}

func TestADuplicateThatDiffersSaysSo(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	first := action("k", "e")
	first.Payload = json.RawMessage(`{"cents":100,"to":"A"}`)
	applied := w.gets(ledger.Applied, nil)(led.Apply(t.Context(), first, insert))
	for name, c := range map[string]struct {
		change   func(*ledger.Action)
		mismatch bool
	}{
		"spelling": {func(a *ledger.Action) { a.Payload = json.RawMessage(`{"to":"\u0041", "cents":1e2}`) }, false},
		"payload":  {func(a *ledger.Action) { a.Payload = json.RawMessage(`{"cents":101,"to":"A"}`) }, true},
		"name":     {func(a *ledger.Action) { a.Name = "charge" }, true},
		"entity":   {func(a *ledger.Action) { a.EntityKey = "f" }, true},
	} {
		a := first
		c.change(&a)
		if r := w.gets(ledger.Dedup, nil)(led.Apply(t.Context(), a, insert)); r.PayloadMismatch != c.mismatch {
			t.Errorf("another %s: mismatch is %t", name, r.PayloadMismatch)
		}
		if a.Strict = true; !c.mismatch {
			w.gets(ledger.Dedup, nil)(led.Apply(t.Context(), a, insert))
		} else if r := w.gets(ledger.Conflict, ledger.ErrConflict)(led.Call(t.Context(), a, w.neverSend)); r.OK || r.DuplicateOf.UUID != applied.ID {
			t.Errorf("another %s, strict: %+v", name, r)
		}
	}
	w.wantRows("chiidem_receipts WHERE disposition = 'CONFLICT' AND NOT ok AND payload_mismatch", 3)
	w.wantRows("effects", 1)
}

func TestAnEffectThatCannotCommitIsFailed(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	w.db.MustExec(`CREATE TABLE late (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)`)
	for key, statement := range map[string]string{"ignored error": `SELECT 1/0`, "deferred check": `INSERT INTO late VALUES (1), (1)`} {
		r, err := led.Apply(t.Context(), action(key, ""), func(ctx context.Context, tx *sqlx.Tx) (any, error) {
			_, _ = tx.ExecContext(ctx, statement)
			return nil, nil
		})
		if r.Disposition != ledger.Failed || err == nil || errors.Is(err, ledger.ErrUnavailable) {
			t.Fatalf("%s: %q, %v", key, r.Disposition, err)
		}
		w.wantHistory(key, "FAILED")
	}
}

func TestAResultIsKeptExactlyOrRefused(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	returning := func(value any) func(context.Context, *sqlx.Tx) (any, error) {
		return func(ctx context.Context, tx *sqlx.Tx) (any, error) {
			_, err := insert(ctx, tx)
			return value, err
		}
	}
	for name, value := range map[string]any{
		"no JSON": math.NaN(), "too large": strings.Repeat("x", 1<<20), "broken raw": json.RawMessage("\"\xff\""),
		"broken text": map[string][]struct{ S string }{"a": {{"\xff"}}},
	} {
		if r, err := led.Apply(t.Context(), action(name, ""), returning(value)); r.Disposition != ledger.Failed ||
			!strings.Contains(err.Error(), "result cannot be kept") {
			t.Errorf("Apply with %s: %q, %v", name, r.Disposition, err)
		}
		sent := w.gets(ledger.Applied, nil)(led.Call(t.Context(), action(name, ""),
			func(context.Context, ledger.Attempt) (any, error) { return value, nil }))
		if !strings.Contains(sent.Error, "result cannot be kept") {
			t.Errorf("Call with %s: %+v", name, sent)
		}
	}
	w.wantRows("effects", 0)

	const odd = `{"z":"\u0000\ufffd<'\\\ud800","a":9007199254740993}`
	w.gets(ledger.Applied, nil)(led.Apply(t.Context(), action("odd", ""), returning(json.RawMessage(odd))))
	if r, _ := led.Apply(t.Context(), action("odd", ""), insert); string(r.Result) != odd {
		t.Fatalf("the result became %s", r.Result)
	}
}
