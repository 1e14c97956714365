package ledger_test

import (
	"strings"
	"testing"

	"github.com/chiidem/idempotency/ledger"
)

func TestPlansRunWhetherTheirPayloadsAreClearOrSealedWithAnyKey(t *testing.T) {
	w := newWorld(t)
	led, g := w.open(ledger.WithEncryption(nextKey, oldKey)), newGate()
	large := step("mail", "large")
	large.Payload = []byte(`"` + strings.Repeat("for", 20<<10) + `"`)
	steps := map[string]ledger.Action{"clear": step("mail", "clear"), "old": step("mail", "old"), "large": large}
	w.submit(w.open(), "clear", steps["clear"])
	w.submit(w.open(ledger.WithEncryption(oldKey)), "old", steps["old"])
	w.submit(led, "old", steps["old"]) // the same steps under another key are no conflict
	w.submit(led, "large", large)
	w.wantRows(`chiidem_plans WHERE position('{"for":' IN payloads) > 0 OR position('forforfor' IN payloads) > 0`, 1)
	w.wantRows(keysInUse(w)+" WHERE key_id IN ('"+oldKeyID+"', '"+nextKeyID+"') AND records = 1", 2)

	g.open()
	w.execute(led, g.handler("mail"))
	for id := range steps {
		w.planIn(led, id, ledger.PlanDone)
	}
	for range steps {
		if got := <-g.inside; string(got.Payload) != string(steps[got.Key].Payload) {
			t.Errorf("step %s got %.40q", got.Key, got.Payload)
		}
	}
	w.wantRows(keysInUse(w), 0)
}

func TestAPlanThatDoesNotOpenRunsNoStepUntilItDoes(t *testing.T) {
	w := newWorld(t)
	led, lacking := w.open(ledger.WithEncryption(oldKey), quickRetries), w.open(ledger.WithEncryption(nextKey), quickRetries)
	wantStuck := func(id, why string) {
		t.Helper()
		if p := w.planIn(led, id, ledger.PlanStuck); !strings.Contains(p.Reason, why) {
			t.Errorf("plan %s is stuck for %q, want %q", id, p.Reason, why)
		}
	}
	// All three have the same steps, so only the seal can tell a copy.
	for _, id := range []string{"own", "copied", "damaged"} {
		w.submit(led, id, step("book", "k"))
	}
	w.db.MustExec(`UPDATE chiidem_plans SET payloads = (SELECT payloads FROM chiidem_plans WHERE tenant = 'acme' AND id = 'own')
		WHERE tenant = 'acme' AND id = 'copied'`)
	w.db.MustExec(`UPDATE chiidem_plans SET payloads = payloads || '\x00'::bytea WHERE id = 'damaged'`)
	stop := w.execute(lacking, books("book"))
	for _, id := range []string{"own", "copied", "damaged"} {
		wantStuck(id, "needs the key "+oldKeyID)
	}
	stop()

	w.execute(led, books("book"))
	for _, id := range []string{"copied", "damaged"} {
		_, err := led.RetryPlan(t.Context(), "acme", id)
		w.ok(err)
		wantStuck(id, "damaged, or belongs to another record")
	}
	w.wantRows("chiidem_receipts", 0)
	_, err := led.RetryPlan(t.Context(), "acme", "own")
	w.ok(err)
	w.planIn(led, "own", ledger.PlanDone)
	w.wantRows("effects", 1)
}

// Every release must open this value, which another implementation sealed.
func TestPayloadsThatWereSealedKeepOpening(t *testing.T) {
	w := newWorld(t)
	led := w.open(ledger.WithEncryption(oldKey), quickRetries)
	w.submit(led, "p", step("book", "k"))
	w.db.MustExec(`UPDATE chiidem_plans SET payloads = '\x0172cd6e8422c407fb000102030405060708090a0b0c0d0e0f101112131415161718191a1b645dc1031f241421073173c29bb823470119ad00e94f5d2aa34fb0c9c2'`)
	w.execute(led, books("book"))
	if p := w.planWhen(led, "p", func(p ledger.Plan) bool { return p.State != ledger.PlanPending }); p.State != ledger.PlanDone {
		t.Errorf("got %+v", p)
	}
}
