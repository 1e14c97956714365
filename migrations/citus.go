package migrations

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
)

// distributeTables skips the tables that are distributed already, or are yet to
// be created: their migrations distribute them. Citus copies the append-only
// trigger to every shard, but only when told that it is safe, which it is: the
// trigger reads and writes nothing.
const distributeTables = `
	SET LOCAL citus.enable_unsafe_triggers = on;
	SET LOCAL citus.multi_shard_modify_mode = sequential;
	DO $$
	DECLARE
		name text;
		anchor text := 'none';
	BEGIN
		FOREACH name IN ARRAY
			ARRAY['chiidem_requests', 'chiidem_leases', 'chiidem_receipts', 'chiidem_actions', 'chiidem_plans']
		LOOP
			IF to_regclass(name) IS NOT NULL AND NOT EXISTS (
				SELECT FROM pg_dist_partition WHERE logicalrelid = to_regclass(name) AND partmethod = 'h'
			) THEN
				PERFORM create_distributed_table(name::regclass, 'tenant', colocate_with => anchor);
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
