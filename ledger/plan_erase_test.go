package ledger_test

import (
	"testing"

	"github.com/chiidem/idempotency/ledger"
)

func TestErasingTakesThePayloadsOfStuckPlansAndOfNoOthers(t *testing.T) {
	w := newWorld(t)
	led, ctx := w.open(), t.Context()
	for _, id := range []string{"by-key", "by-entity", "by-tenant"} {
		next := step("book", id+"/2")
		next.EntityKey = id
		w.submit(led, id, step("mail", id+"/1"), next)
	}
	w.submit(led, "pending", step("unhandled", "by-key/1"))
	stop := w.execute(led, answers("mail", []error{errAddress, errAddress, errAddress}))
	for _, id := range []string{"by-key", "by-entity", "by-tenant"} {
		w.planIn(led, id, ledger.PlanStuck)
	}
	stop()

	w.counts(3)(led.Erase(ctx, ledger.Erasure{Tenant: "acme", Reason: "asked", DryRun: true}))
	for i, e := range []ledger.Erasure{{Key: "by-key/1"}, {EntityKey: "by-entity"}, {}} {
		w.wantRows(`chiidem_plans WHERE payloads IS NOT NULL`, 4-i)
		w.wantRows(`chiidem_plans WHERE reason LIKE '%Elm%'`, 3-i)
		e.Tenant, e.Reason = "acme", "asked"
		_, err := led.Erase(ctx, e)
		w.ok(err)
	}
	w.wantRows(`chiidem_plans WHERE payloads IS NOT NULL OR reason LIKE '%Elm%'`, 1)
	w.wantRows(`chiidem_plans WHERE payloads IS NOT NULL AND id = 'pending'`, 1)

	w.counts(4 + 3 + 3)(led.RemoveTenant(ctx, ledger.Removal{Tenant: "acme"}))
	w.wantRows(`chiidem_plans`, 0)
}
