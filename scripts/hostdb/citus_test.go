package hostdb_test

import (
	"fmt"
	"testing"

	"github.com/chiidem/idempotency/ledger/ledgertest"
)

func TestATenantsWorkNeedsOnlyItsOwnShards(t *testing.T) {
	t.Parallel()
	dsn := ledgertest.DSN(t)
	h := newHost(t, dsn, open(t, driverName, dsn))
	h.lockOtherShards(t, dsn)
	h.exerciseOneTenant(t, newKey())
	h.crowd(t, 8, routes...)
}

// lockOtherShards locks, on the workers, every shard of the ledger's tables but
// the tenant's, so that a statement that goes to all of them never ends. Without
// Citus there are no other shards.
func (h *host) lockOtherShards(t *testing.T, dsn string) {
	t.Helper()
	if h.count(t, `pg_extension WHERE extname = 'citus'`) == 0 {
		return
	}
	workers, err := h.direct.QueryContext(t.Context(), `
		SELECT nodename, nodeport, string_agg(shard_name(logicalrelid, shardid), ', ')
		FROM pg_dist_shard JOIN pg_dist_shard_placement USING (shardid)
		WHERE logicalrelid::text LIKE 'chiidem\_%' AND logicalrelid::text NOT LIKE '%.%'
			AND shardid <> get_shard_id_for_distribution_column(logicalrelid, $1::text)
		GROUP BY 1, 2`, tenant)
	must(t, err)
	defer workers.Close()
	for workers.Next() {
		var name, port, shards string
		must(t, workers.Scan(&name, &port, &shards))
		// It ends with the test's context.
		tx, err := openDirect(t, fmt.Sprintf("%s host=%s port=%s", dsn, name, port)).BeginTx(t.Context(), nil)
		must(t, err)
		_, err = tx.ExecContext(t.Context(), `SET LOCAL citus.enable_manual_changes_to_shards = on; LOCK `+shards)
		must(t, err)
	}
	must(t, workers.Err())
}
