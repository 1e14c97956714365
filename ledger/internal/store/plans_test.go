package store_test

import (
	"slices"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

func ownedUntil(until string) string { return another() + ", lease_until = " + until }

// plan writes a plan that is due, and then changes its row.
func (w *world) plan(id, change string) store.DuePlan {
	w.Helper()
	key := store.PlanKey{Tenant: "acme", ID: id}
	w.ok(w.store.InsertPlan(w.Context(), &store.Plan{PlanKey: key, Steps: "[]", Payloads: []byte{0}}, "mail"))
	if change != "" {
		w.db.MustExec("UPDATE chiidem_plans SET " + change + " WHERE tenant = 'acme' AND id = '" + id + "'")
	}
	return store.DuePlan{PlanKey: key, Action: "mail"}
}

func (w *world) planRow(p store.DuePlan) store.PlanRow {
	w.Helper()
	row, err := w.store.Plan(w.Context(), p.PlanKey)
	w.ok(err)
	return row
}

func TestOnlyADuePlanWithoutALiveOwnerIsListedAndTaken(t *testing.T) {
	w := newWorld(t)
	for id, change := range map[string]string{
		"new": "", "left behind": ownedUntil(past), "running": ownedUntil(future), "backing off": "due_at = " + future,
	} {
		p, free := w.plan(id, change), id == "new" || id == "left behind"
		due, err := w.store.DuePlans(t.Context(), []string{"mail"}, "", 10)
		w.ok(err)
		same(w, id+" is listed", slices.ContainsFunc(due.Plans, func(d store.DuePlan) bool { return d.ID == id }), free)
		same(w, id+" is running", w.planRow(p).Running, id == "running")
		w.finds(id, free, errOf(w.store.TakePlan(t.Context(), p, uuid.New(), time.Hour)))
	}
}

func TestOnlyADeadOwnerCostsAPlanAnAttempt(t *testing.T) {
	w := newWorld(t)
	for attempts, change := range []string{"", ownedUntil(past)} {
		p, owner := w.plan(uuid.NewString(), change), uuid.New()
		for _, sending := range []string{"the first sending", "a second sending"} {
			taken, err := w.store.TakePlan(t.Context(), p, owner, time.Hour)
			w.finds(sending, true, err)
			same(w, "attempts after "+sending, taken.Attempts, attempts)
		}
	}
}

func TestOnlyItsOwnerRenewsOrAdvancesAPlan(t *testing.T) {
	w := newWorld(t)
	p, owner := w.plan("p", ""), uuid.New()
	w.ok(errOf(w.store.TakePlan(t.Context(), p, owner, time.Hour)))
	for _, who := range []uuid.UUID{uuid.New(), owner} {
		w.finds("renew", who == owner, w.store.RenewPlan(t.Context(), p.PlanKey, who, time.Hour))
		w.finds("advance", who == owner, w.store.AdvancePlan(t.Context(), p.PlanKey, who, store.Progress{State: "done", Action: "mail", Step: 1}))
	}
}

func TestAPlanIsNotCancelledUnderALiveOwnerOrOnceDone(t *testing.T) {
	w := newWorld(t)
	for id, change := range map[string]string{"waiting": "", "left behind": ownedUntil(past), "running": ownedUntil(future), "done": "state = 'done'"} {
		w.finds(id, id == "waiting" || id == "left behind", w.store.CancelPlan(t.Context(), w.plan(id, change).PlanKey, "not wanted"))
	}
}

func TestOnlyAStuckPlanWithPayloadsIsRetriedOrErased(t *testing.T) {
	w := newWorld(t)
	const hasStep = `steps = '[{"idempotency_key":"k"}]'`
	for id, change := range map[string]string{"stuck": ", state = 'stuck'", "pending": "", "erased": ", state = 'stuck', payloads = NULL"} {
		p := w.plan(id, hasStep+change)
		same(w, id+" has payloads", w.planRow(p).HasPayloads, id != "erased")
		listed, _, err := w.bulk.StuckWithPayloads(t.Context(), store.Filter{Tenant: "acme", Key: "k"}, "")
		w.ok(err)
		same(w, id+" is listed", slices.Contains(listed, id), id == "stuck")
		erased, err := w.bulk.ErasePlans(t.Context(), "acme", []string{id})
		w.ok(err)
		same(w, id+" is erased", erased == 1, id == "stuck")
		w.finds(id+" is retried", id == "stuck", w.store.RetryPlan(t.Context(), w.plan(id+" too", hasStep+change).PlanKey))
	}
}

func TestAPlanResumesOnlyWhenItsKeyIsSettled(t *testing.T) {
	w := newWorld(t)
	w.intend("unknown", ended)
	w.intend("applied", ended+","+applied)
	for _, key := range []string{"unknown", "applied", "freed"} {
		w.plan(key, "state = 'stuck', due_at = NULL, awaits = '"+key+"'")
		settled, err := w.store.SettledKeys(t.Context(), 10)
		w.ok(err)
		same(w, key+" is listed", slices.ContainsFunc(settled, func(a store.Action) bool { return a.Key == key }), key != "unknown")
		w.finds(key, key != "unknown", w.store.ResumePlans(t.Context(), "acme", key))
	}
}
