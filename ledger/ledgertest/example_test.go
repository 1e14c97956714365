package ledgertest_test

import (
	"testing"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/ledgertest"
)

func ExampleNew() {
	// The body of a test of your own.
	_ = func(t *testing.T) {
		t.Parallel()
		led, db := ledgertest.New(t, ledger.WithLockWait(0))
		db.MustExec(`CREATE TABLE refunds (order_id text, cents bigint)`)

		page, err := led.Receipts(t.Context(), ledger.Query{Tenant: "acme"})
		if err != nil || len(page.Receipts) != 0 {
			t.Errorf("a new ledger has %d receipts, %v", len(page.Receipts), err)
		}
	}
}
