package store_test

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

// The ways in which an action's row may have changed, besides having lapsed.
const (
	ended   = "lease_until = NULL, held_entity = NULL"
	applied = "receipt_id = '00000000-0000-0000-0000-000000000001'"
)

// intend writes an intent that holds its entity for an hour, and then changes its row.
func (w *world) intend(key, change string) *store.Intent {
	w.Helper()
	in := &store.Intent{Action: &store.Action{Tenant: "acme", Key: key, EntityKey: key, Name: "refund"}, Owner: uuid.New(), Lease: time.Hour}
	w.ok(errOf(w.store.Intend(w.Context(), in, store.Locks{Action: rand.Int64(), HeldEntity: key})))
	w.set("chiidem_actions", key, change)
	return in
}

// wantAction checks whether key has a row that meets condition.
func (w *world) wantAction(key, condition string, want bool) {
	w.Helper()
	same(w, key+": "+condition, w.count("chiidem_actions WHERE idempotency_key = '"+key+"' AND "+condition) == 1, want)
}

func receipt(in *store.Intent, disposition string) *store.Receipt {
	return &store.Receipt{ID: uuid.New(), Tenant: in.Tenant, Key: in.Key, Action: in.Name, Disposition: disposition}
}

func TestOnlyTheUnknownAttemptThatWasSeenIsSettled(t *testing.T) {
	w := newWorld(t)
	for key, change := range map[string]string{
		"unknown": ended, "in flight": "", "applied late": ended + "," + applied, "unknown once more": ended + "," + another(),
	} {
		first := w.intend(key, change)
		next := &store.Intent{Action: first.Action, Owner: uuid.New(), Previous: first.Owner, Lease: time.Hour}
		w.finds(key, key == "unknown", errOf(w.store.Intend(t.Context(), next, store.Locks{Action: rand.Int64()})))
	}
}

func TestAnUnknownAttemptIsNotSettledUnderAnothersLock(t *testing.T) {
	w := newWorld(t)
	first, held := w.intend("k", ended), rand.Int64()
	settle := func(locks store.Locks) error {
		return errOf(w.store.Intend(t.Context(), &store.Intent{Action: first.Action, Owner: uuid.New(), Previous: first.Owner, Lease: time.Hour}, locks))
	}
	w.ok(w.inTx(func(s store.Store) error {
		w.ok(s.TryLock(t.Context(), held))
		w.finds("the action's lock", false, settle(store.Locks{Action: held}))
		w.finds("the entity's lock", false, settle(store.Locks{Action: rand.Int64(), Entity: held}))
		return nil
	}))
	w.finds("free locks", true, settle(store.Locks{Action: held}))
}

func TestOnlyItsOwnerRenewsAnIntentThatHasNotEnded(t *testing.T) {
	w := newWorld(t)
	for key, change := range map[string]string{"own": lapsed, "ended": ended, "taken": lapsed + "," + another()} {
		w.finds(key, key == "own", errOf(w.store.RenewIntent(t.Context(), w.intend(key, change))))
		w.wantAction(key, "lease_until > now()", key == "own")
	}
}

func TestASuccessEndsOnlyItsOwnIntent(t *testing.T) {
	w := newWorld(t)
	for key, change := range map[string]string{"own": "", "taken": another()} {
		in := w.intend(key, change)
		w.ok(errOf(w.store.Succeed(t.Context(), in, receipt(in, "APPLIED"))))
		w.wantAction(key, "lease_until IS NULL", key == "own")
		w.wantAction(key, "held_entity IS NULL", key == "own")
	}
}

func TestTheDigestsAreThoseOfTheFirstSuccess(t *testing.T) {
	w := newWorld(t)
	for key, change := range map[string]string{"first": "", "second": applied} {
		in := w.intend(key, change)
		in.Fingerprint.Raw[0], in.Fingerprint.Canonical[0] = 7, 7
		w.ok(errOf(w.store.Succeed(t.Context(), in, receipt(in, "APPLIED"))))
		w.wantAction(key, "get_byte(raw_digest, 0) = 7", key == "first")
		w.wantAction(key, "get_byte(canonical_digest, 0) = 7", key == "first")
	}
}

func TestAFailureEndsOnlyItsOwnIntentAndFreesNoAppliedKey(t *testing.T) {
	w := newWorld(t)
	fail := func(key, change string, next uuid.UUID) {
		in := w.intend(key, change)
		w.ok(errOf(w.store.Fail(t.Context(), in, receipt(in, "FAILED"), next)))
	}
	fail("freed", "", uuid.Nil)
	w.wantAction("freed", "true", false)
	fail("held", "", uuid.New())
	w.wantAction("held", "lease_until IS NULL", true)
	fail("applied late", applied, uuid.Nil)
	w.wantAction("applied late", "receipt_id IS NOT NULL AND held_entity IS NULL", true)
	w.ok(w.store.UndoIntent(t.Context(), w.intend("applied, then undone", applied)))
	w.wantAction("applied, then undone", "receipt_id IS NOT NULL AND held_entity IS NULL", true)
	for key, next := range map[string]uuid.UUID{"taken, to free": uuid.Nil, "taken, to hold": uuid.New()} {
		fail(key, another(), next)
		w.wantAction(key, "lease_until > now() AND held_entity IS NOT NULL", true)
	}
}

func TestOnlyTheLapsedIntentThatWasSeenIsExpired(t *testing.T) {
	w := newWorld(t)
	for key, c := range map[string]struct {
		change string
		ends   bool
	}{
		"dead": {lapsed, true}, "applied late": {lapsed + "," + applied, true},
		"renewed": {"", false}, "taken": {lapsed + "," + another(), false},
	} {
		in := w.intend(key, c.change)
		unknown, err := w.store.ExpireIntent(t.Context(), &store.ActionRow{Action: *in.Action, Owner: in.Owner})
		w.finds(key, c.ends, err)
		same(w, key+" is unknown", unknown, key == "dead")
	}
	same(w, "UNKNOWN receipts", w.count("chiidem_receipts"), 1)
}

func TestAnActionIsLapsedOrUnknownByItsLeaseAndItsReceipt(t *testing.T) {
	w := newWorld(t)
	ctx := t.Context()
	keys := func(rows []store.ActionRow, err error) string {
		w.ok(err)
		var all []string
		for _, a := range rows {
			all = append(all, a.Key)
		}
		return strings.Join(slices.Sorted(slices.Values(all)), " ")
	}
	for key, change := range map[string]string{
		"live": "", "dead": lapsed, "ended": ended, "applied": ended + "," + applied, "late": lapsed + "," + applied,
	} {
		in := w.intend(key, change)
		same(w, key+" is in the way", keys(w.store.LapsedAround(ctx, in.Action)) == key, key == "dead" || key == "late")
		found, err := w.store.ActionsByKey(ctx, "acme", key)
		w.ok(err)
		same(w, key+" is unknown", found[0].Unknown, key == "dead" || key == "ended")
	}
	same(w, "lapsed", keys(w.store.Lapsed(ctx, 10)), "dead")
	same(w, "unknown", keys(w.store.Unknowns(ctx, "acme", "", false, 10)), "dead ended")
	backlog, err := w.store.CountUnknowns(ctx)
	w.ok(err)
	same(w, "the count", backlog.Count, 2)
}
