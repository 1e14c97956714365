package store_test

import (
	"fmt"
	"math"
	"testing"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

// addReceipt commits a FAILED receipt with a time and a reason, both in SQL.
func (w *world) addReceipt(at, reason string) uuid.UUID {
	id := uuid.New()
	w.db.MustExec(fmt.Sprintf(`
		INSERT INTO chiidem_receipts (tenant, id, at, reason, idempotency_key, action, disposition, ok, payload_mismatch)
		VALUES ('acme', '%s', %s, %s, 'k', 'refund', 'FAILED', false, false)`, id, at, reason))
	return id
}

func (w *world) wantFeed(feed string, want ...uuid.UUID) {
	w.Helper()
	batches, err := w.bulk.Batches(w.Context(), feed, 0, 0, math.MaxInt16)
	w.ok(err)
	var got []uuid.UUID
	for _, b := range batches {
		for _, e := range b.Entries {
			got = append(got, e.ID)
		}
	}
	same(w, "the feed of "+feed, fmt.Sprint(got), fmt.Sprint(want))
}

func TestALateReceiptGetsAPlaceAndNoneGetsTwo(t *testing.T) {
	w := newWorld(t)
	var ids []uuid.UUID
	for _, at := range []string{future, past} {
		ids = append(ids, w.addReceipt(at, "NULL"))
		w.ok(errOf(w.bulk.Extend(t.Context(), "acme")))
		w.wantFeed("acme", ids...)
		_, err := w.bulk.Copy(t.Context())
		same(w, "the copy's error", err, nil)
	}
	w.wantFeed(store.AllTenants, ids...)
}

func TestABatchThatIsCopiedMeanwhileIsNotCopiedAgain(t *testing.T) {
	w := newWorld(t)
	w.addReceipt(past, "NULL")
	w.ok(errOf(w.bulk.Extend(t.Context(), "acme")))
	rival := w.db.MustBegin()
	defer rival.Rollback()
	rival.MustExec(`UPDATE chiidem_feed_batches SET copied = true WHERE tenant = 'acme'`)

	copied := make(chan error, 1)
	go func() { copied <- errOf(w.bulk.Copy(t.Context())) }()
	w.untilAStatementWaits()
	w.ok(rival.Commit())
	same(w, "the copy fails", <-copied != nil, true)
	w.wantFeed(store.AllTenants)
}

func TestAReceiptIsErasedOnce(t *testing.T) {
	w := newWorld(t)
	id := w.addReceipt(past, "NULL")
	for _, want := range []int{1, 0} {
		listed, _, err := w.bulk.Unerased(t.Context(), &store.Filter{Tenant: "acme"})
		w.ok(err)
		same(w, "listed", len(listed), want)
		erased, err := w.bulk.Erase(t.Context(), "acme", []uuid.UUID{id}, "asked for")
		w.ok(err)
		same(w, "erased", erased, want)
	}
}

func TestAReceiptWithAReasonOrWithoutAPlaceIsNotPruned(t *testing.T) {
	w := newWorld(t)
	w.addReceipt(past, "'not on the statement'")
	plain := []uuid.UUID{w.addReceipt(past, "NULL")}
	listed, _, err := w.bulk.Prunable(t.Context(), &store.Filter{Tenant: "acme"})
	w.ok(err)
	same(w, "listed", fmt.Sprint(listed), fmt.Sprint(plain))
	for _, want := range []int{0, 1} {
		pruned, err := w.bulk.Prune(t.Context(), "acme", plain)
		w.ok(err)
		same(w, "pruned", pruned, want)
		w.ok(errOf(w.bulk.Extend(t.Context(), "acme")))
	}
}
