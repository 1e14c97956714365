package ledgertest_test

import (
	"testing"

	"github.com/chiidem/idempotency/ledger/ledgertest"
)

func TestParallelTestsGetSeparateMigratedDatabases(t *testing.T) {
	for range 8 {
		t.Run("", func(t *testing.T) {
			t.Parallel()
			db := ledgertest.DB(t)
			db.MustExec(`INSERT INTO chiidem_leases (tenant, owner, lease_until) VALUES ('acme', gen_random_uuid(), now())`)
			var rows int
			if err := db.Get(&rows, `SELECT count(*) FROM chiidem_leases`); err != nil || rows != 1 {
				t.Errorf("rows = %d, %v; want this test's own row alone", rows, err)
			}
		})
	}
}
