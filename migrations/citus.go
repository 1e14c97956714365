package migrations

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
)

// distributeTables skips the tables that are distributed already, or are yet to
// be created: their migrations distribute them. Citus copies triggers to every
// shard, but only when told that they are safe, which they are: one touches no
// table, and the other a co-located one. That one is off while receipts move, or
// they would be queued again.
const distributeTables = `
	SET LOCAL citus.enable_unsafe_triggers = on;
	SET LOCAL citus.multi_shard_modify_mode = sequential;
	DO $$
	DECLARE
		name text;
		anchor text := 'none';
		queues boolean := to_regclass('chiidem_feed_queue') IS NOT NULL;
	BEGIN
		FOREACH name IN ARRAY
			ARRAY['chiidem_requests', 'chiidem_leases', 'chiidem_receipts', 'chiidem_actions', 'chiidem_plans',
				'chiidem_feed_queue', 'chiidem_feed_batches', 'chiidem_feeds']
		LOOP
			IF to_regclass(name) IS NOT NULL AND NOT EXISTS (
				SELECT FROM pg_dist_partition WHERE logicalrelid = to_regclass(name) AND partmethod = 'h'
			) THEN
				IF queues AND name = 'chiidem_receipts' THEN
					DROP TRIGGER chiidem_receipts_queue ON chiidem_receipts;
				END IF;
				PERFORM create_distributed_table(name::regclass, 'tenant', colocate_with => anchor);
				IF queues AND name = 'chiidem_receipts' THEN
					CREATE TRIGGER chiidem_receipts_queue AFTER INSERT ON chiidem_receipts
						FOR EACH ROW EXECUTE FUNCTION chiidem_queue_receipt();
				END IF;
			END IF;
			anchor := 'chiidem_requests';
		END LOOP;
	END
	$$`

// Distribute spreads the ledger's tables over a Citus cluster, co-located by
// tenant. Call it on the coordinator after [Up]. Rows already stored move to
// their shards, receipts stay append-only, and a second call does nothing.
// The number of shards is the connection's citus.shard_count.
func Distribute(ctx context.Context, db *sql.DB) error {
	err := exclusively(ctx, db, func(tx *sql.Tx, v versions) error {
		citus, err := countRows(ctx, tx, `SELECT FROM pg_extension WHERE extname = 'citus'`)
		switch {
		case err != nil:
			return err
		case citus == 0:
			return errors.New("this database has no Citus: run CREATE EXTENSION citus on the coordinator and its workers")
		case v.current == 0:
			return errors.New("there are no tables yet: run migrations.Up first")
		}
		_, err = tx.ExecContext(ctx, distributeTables)
		return err
	})
	if err != nil {
		return fmt.Errorf("distribute tables: %w", err)
	}
	return nil
}
