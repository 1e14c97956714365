package migrations_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"regexp"
	"testing"
	"time"

	"github.com/chiidem/idempotency/ledger/ledgertest"
	"github.com/chiidem/idempotency/migrations"
)

const (
	ourRelations  = `pg_class WHERE relname LIKE 'chiidem%' AND pg_table_is_visible(oid)`
	ourFunctions  = `pg_proc WHERE proname LIKE 'chiidem%' AND pg_function_is_visible(oid)`
	takeOurLock   = `SELECT pg_advisory_xact_lock(x'6368696964656d'::bigint)`
	ourLockIsHeld = `
		SELECT EXISTS (SELECT FROM pg_locks JOIN pg_database d ON d.oid = database
			WHERE locktype = 'advisory' AND objid = x'6964656d'::int AND datname = current_database())`
	insertReceipt = `
		INSERT INTO chiidem_receipts (tenant, id, at, ok, payload_mismatch, disposition, idempotency_key, action)
		VALUES ('acme', gen_random_uuid(), now(), true, false, 'APPLIED', 'k', 'refund')`
)

func TestFourStartUpsAtOnceMigrateOnce(t *testing.T) {
	dsn := emptyDSN(t)
	db := open(t, dsn)
	for range 2 {
		together(t, dsn, migrations.Up)
		wantCurrent(t, db)
		_, latest := status(t, db)
		wantCount(t, db, latest+1, `chiidem_goose_version`)
	}
	// Behind a pooler, a leaked lock would stay in some other session for good.
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for held := true; held; {
		must(t, db.QueryRowContext(ctx, ourLockIsHeld).Scan(&held))
	}
}

func TestStatusCreatesNothing(t *testing.T) {
	db := open(t, emptyDSN(t))
	if current, latest := status(t, db); current != 0 || latest < 1 {
		t.Errorf("version = %d, latest = %d", current, latest)
	}
	wantCount(t, db, 0, ourRelations)
}

func TestDownUndoesOneStepAtATime(t *testing.T) {
	db := open(t, ledgertest.DSN(t))
	for version, _ := status(t, db); version > 0; version-- {
		must(t, migrations.Down(t.Context(), db))
		if current, _ := status(t, db); current != version-1 {
			t.Fatalf("version = %d after undoing %d", current, version)
		}
	}
	wantCount(t, db, 0, ourRelations+` AND relname NOT LIKE 'chiidem_goose_version%'`)
	wantCount(t, db, 0, ourFunctions)
	wantError(t, migrations.Down(t.Context(), db), "no migration is applied")

	must(t, migrations.Up(t.Context(), db))
	wantCurrent(t, db)
}

func TestNewerSchemaIsAcceptedAndLeftAlone(t *testing.T) {
	db := open(t, ledgertest.DSN(t))
	run(t, db, `INSERT INTO chiidem_goose_version (version_id, is_applied) VALUES (9999, true)`)
	must(t, migrations.Up(t.Context(), db))
	wantError(t, migrations.Down(t.Context(), db), "9999 is newer")
	if current, _ := status(t, db); current != 9999 {
		t.Errorf("version = %d, want 9999", current)
	}
}

func TestFailedUpLeavesNothingBehind(t *testing.T) {
	db := open(t, emptyDSN(t))
	run(t, db, `CREATE TABLE chiidem_receipts ()`)
	wantError(t, migrations.Up(t.Context(), db), `"chiidem_receipts" already exists`)
	wantCount(t, db, 1, ourRelations)

	run(t, db, `DROP TABLE chiidem_receipts`)
	must(t, migrations.Up(t.Context(), db))
}

func TestOnlyTheContextEndsAWaitForAnotherInstance(t *testing.T) {
	dsn := ownServer(t)
	other, err := open(t, dsn).BeginTx(t.Context(), nil)
	must(t, err)
	defer other.Rollback()
	_, err = other.ExecContext(t.Context(), takeOurLock)
	must(t, err)

	ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
	defer cancel()
	if err := migrations.Up(ctx, open(t, dsn+" lock_timeout=1")); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("error = %v, want the deadline", err)
	}
	must(t, other.Rollback())
	must(t, migrations.Up(t.Context(), open(t, dsn)))
}

func TestHostSettingsChangeNothing(t *testing.T) {
	server := ownServer(t)
	admin := open(t, server)

	t.Run("another isolation level and an odd schema", func(t *testing.T) {
		run(t, admin, `CREATE SCHEMA "Odd name"`)
		dsn := server + ` search_path='"Odd name"' default_transaction_isolation=serializable`
		together(t, dsn, migrations.Up)
		wantCurrent(t, open(t, dsn))
		wantCount(t, admin, 0, `"Odd name".chiidem_receipts`)
		wantCount(t, admin, 0, ourRelations)
	})

	t.Run("a schema put first does not hide the ledger", func(t *testing.T) {
		run(t, admin, `CREATE SCHEMA early; CREATE SCHEMA late`)
		late := open(t, server+" search_path=late")
		must(t, migrations.Up(t.Context(), late))
		run(t, late, insertReceipt)

		both := open(t, server+" search_path=early,late")
		must(t, migrations.Up(t.Context(), both))
		wantCount(t, both, 1, `chiidem_receipts`)
		wantCount(t, both, 1, `current_schema() AS s WHERE s = 'early'`)
	})

	t.Run("a reader of the version table gets the status", func(t *testing.T) {
		run(t, admin, `CREATE SCHEMA app; CREATE ROLE reader LOGIN; GRANT USAGE ON SCHEMA app TO reader`)
		must(t, migrations.Up(t.Context(), open(t, server+" search_path=app")))
		reader := open(t, server+" search_path=app user=reader default_transaction_read_only=on")
		_, _, err := migrations.Status(t.Context(), reader)
		wantError(t, err, "permission denied")

		run(t, admin, `GRANT SELECT ON app.chiidem_goose_version TO reader`)
		wantCurrent(t, reader)
		must(t, migrations.Up(t.Context(), reader))
	})
}

func TestReceiptsAreAppendOnly(t *testing.T) {
	db := open(t, ledgertest.DSN(t))
	run(t, db, insertReceipt)
	for _, statement := range []string{
		`UPDATE chiidem_receipts SET ok = false`,
		`UPDATE chiidem_receipts SET ok = false WHERE tenant = 'acme'`,
		`DELETE FROM chiidem_receipts`,
		`DELETE FROM chiidem_receipts WHERE tenant = 'acme'`,
		`TRUNCATE chiidem_receipts CASCADE`,
	} {
		_, err := db.ExecContext(t.Context(), statement)
		wantError(t, err, "append-only")
	}
	wantCount(t, db, 1, `chiidem_receipts WHERE ok`)
}

// Which half runs depends on the server that TEST_DATABASE_URL names.
func TestDistributeCoLocatesTheTablesOrAsksForCitus(t *testing.T) {
	dsn := emptyDSN(t)
	db := open(t, dsn)
	if count(t, db, `pg_extension WHERE extname = 'citus'`) == 0 {
		must(t, migrations.Up(t.Context(), db))
		wantError(t, migrations.Distribute(t.Context(), db), "CREATE EXTENSION citus")
		return
	}
	wantError(t, migrations.Distribute(t.Context(), db), "migrations.Up")
	must(t, migrations.Up(t.Context(), db))
	run(t, db, insertReceipt)

	together(t, dsn+" citus.shard_count=4", migrations.Distribute)
	wantCount(t, db, 8, `pg_dist_partition WHERE column_to_column_name(logicalrelid, partkey) = 'tenant'
		AND colocationid = (SELECT colocationid FROM pg_dist_partition WHERE logicalrelid = 'chiidem_receipts'::regclass)
		AND pg_table_is_visible(logicalrelid)`)
	wantCount(t, db, 1, `chiidem_receipts`)

	run(t, db, `CREATE TABLE orders (tenant text, id bigint, PRIMARY KEY (tenant, id)); INSERT INTO orders VALUES ('acme', 1)`)
	manual, err := os.ReadFile("../docs/deployment.md")
	must(t, err)
	run(t, db, string(regexp.MustCompile("ALTER TABLE orders[^`]+").Find(manual)))
	wantCount(t, db, 1, `orders`)
	wantCount(t, db, 1, `pg_dist_partition a JOIN pg_dist_partition b USING (colocationid)
		WHERE a.logicalrelid = 'orders'::regclass AND b.logicalrelid = 'chiidem_requests'::regclass`)
}

func TestNilDatabaseIsAnError(t *testing.T) {
	wantError(t, migrations.Up(t.Context(), nil), "database is nil")
}

func TestStatusReportsAnyVersion(t *testing.T) {
	db := open(t, ledgertest.DSN(t))
	for _, want := range []int64{65535, 65536, 20260102030405, math.MaxInt64} {
		run(t, db, fmt.Sprintf(`INSERT INTO chiidem_goose_version (version_id, is_applied) VALUES (%d, true)`, want))
		if current, _ := status(t, db); current != want {
			t.Errorf("version = %d, want %d", current, want)
		}
	}
}

func TestAnUpgradeGivesPlansTheRightsThatActionsHave(t *testing.T) {
	dsn := ownServer(t)
	db := open(t, dsn)
	must(t, migrations.Up(t.Context(), db))
	for current, _ := status(t, db); current > 1; current-- {
		must(t, migrations.Down(t.Context(), db))
	}
	run(t, db, `CREATE ROLE "The app"; CREATE ROLE reader;
		GRANT SELECT, INSERT, UPDATE, DELETE ON chiidem_actions TO "The app"; GRANT SELECT ON chiidem_receipts TO reader`)
	must(t, migrations.Up(t.Context(), db))
	const rights = `unnest('{SELECT,INSERT,UPDATE,DELETE,TRUNCATE}'::text[]) r WHERE has_table_privilege('%s', 'chiidem_plans', r)`
	wantCount(t, db, 4, fmt.Sprintf(rights, "The app"))
	wantCount(t, db, 0, fmt.Sprintf(rights, "reader"))
}
