package faults_test

import (
	"slices"
	"testing"
	"time"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

func wantCode(t *testing.T, a testapp.Answer, code string) {
	t.Helper()
	if a.Code != code {
		t.Fatalf("got %s, want %s: %+v", a.Code, code, a)
	}
}

func (r *rig) wantEffects(t *testing.T, op testapp.Op, want int) []testapp.Effect {
	t.Helper()
	effects, err := testapp.Effects(t.Context(), r.db, r.provider)
	must(t, err)
	effects = slices.DeleteFunc(effects, func(e testapp.Effect) bool { return e.Key != op.Key })
	if len(effects) != want || slices.ContainsFunc(effects, func(e testapp.Effect) bool { return e.Torn }) {
		t.Fatalf("%s has the effects %+v, want %d whole ones", op.Key, effects, want)
	}
	return effects
}

// wantOnce holds op to the whole promise: one effect, which success names, one
// APPLIED receipt for an action, nothing unknown, and a replay of the same bytes.
func (r *rig) wantOnce(t *testing.T, url string, op testapp.Op, success testapp.Answer) {
	t.Helper()
	wantCode(t, success, testapp.OK)
	var again testapp.Answer
	eventually(t, op.Key+" is replayed", func() bool {
		if again = r.complete(t, url, op); again.Body != success.Body {
			t.Fatalf("%s got %.200s and then %.200s", op.Key, success.Body, again.Body)
		}
		return again.Replayed
	})
	if effect := r.wantEffects(t, op, 1)[0]; effect.ID != success.Effect {
		t.Fatalf("%s names the effect %s, but has %s", op.Key, success.Effect, effect.ID)
	}
	if !op.Mode.IsAction() {
		return
	}
	var applied []ledger.Receipt
	eventually(t, op.Key+" has an APPLIED receipt", func() bool { // its write may be deferred
		applied = r.receipts(t, op, ledger.Applied)
		return len(applied) > 0
	})
	if len(applied) != 1 || string(applied[0].Result) != `"`+success.Effect+`"` {
		t.Fatalf("%s has the APPLIED receipts %+v, want one for %s", op.Key, applied, success.Effect)
	}
	for _, duplicate := range r.receipts(t, op, ledger.Dedup) {
		if duplicate.DuplicateOf.UUID != applied[0].ID {
			t.Fatalf("%+v does not point at %s", duplicate, applied[0].ID)
		}
	}
	if action, listed := r.unknown(t, op); listed {
		t.Fatalf("still unknown: %+v", action)
	}
}

func (r *rig) receipts(t *testing.T, op testapp.Op, disposition ledger.Disposition) []ledger.Receipt {
	t.Helper()
	page, err := r.led.Receipts(t.Context(), ledger.Query{Tenant: op.Tenant, Key: op.Key, Disposition: disposition, Limit: 100})
	must(t, err)
	return page.Receipts
}

func (r *rig) unknown(t *testing.T, op testapp.Op) (action ledger.ActionRecord, listed bool) {
	t.Helper()
	actions, err := r.led.AllUnknowns(t.Context())
	must(t, err)
	if i := slices.IndexFunc(actions, func(a ledger.ActionRecord) bool { return a.Key == op.Key }); i >= 0 {
		return actions[i], true
	}
	return action, false
}

func (r *rig) awaitUnknown(t *testing.T, op testapp.Op) (action ledger.ActionRecord) {
	t.Helper()
	eventually(t, op.Key+" is listed as unknown", func() (listed bool) {
		action, listed = r.unknown(t, op)
		return listed
	})
	return action
}
