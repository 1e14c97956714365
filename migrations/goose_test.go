package migrations_test

import (
	"context"
	"database/sql"
	"os/exec"
	"testing"
	"testing/fstest"

	"github.com/pressly/goose/v3"
	"github.com/pressly/goose/v3/lock"

	"github.com/chiidem/idempotency/migrations"
)

func TestHostsGooseMigrationsLiveBesideOurs(t *testing.T) {
	dsn := ownServer(t)
	db := open(t, dsn)

	// The host's version 1 is a global Go migration, and runs ours while it
	// holds goose's default lock.
	t.Cleanup(goose.ResetGlobalMigrations)
	must(t, goose.SetGlobalMigrations(goose.NewGoMigration(1, &goose.GoFunc{
		RunTx: func(ctx context.Context, _ *sql.Tx) error { return migrations.Up(ctx, db) },
	}, nil)))
	locker, err := lock.NewPostgresSessionLocker()
	must(t, err)
	host, err := goose.NewProvider(goose.DialectPostgres, open(t, dsn), fstest.MapFS{
		"00002_orders.sql": {Data: []byte("-- +goose Up\nCREATE TABLE orders ();\n")},
	}, goose.WithSessionLocker(locker))
	must(t, err)
	_, err = host.Up(t.Context())
	must(t, err)

	wantCurrent(t, db)
	must(t, migrations.Down(t.Context(), db))
	wantCount(t, db, 0, `orders`)
	wantCount(t, db, 3, `goose_db_version`)
	if name := goose.TableName(); name != goose.DefaultTablename {
		t.Errorf("goose's global table name = %q", name)
	}
}

func TestGooseCommandRunsTheSameFolder(t *testing.T) {
	dsn := ownServer(t)
	db := open(t, dsn)
	command := func(verb string) {
		t.Helper()
		cmd := exec.CommandContext(t.Context(), "../scripts/goose.sh",
			"-dir", ".", "-table", "chiidem_goose_version", "postgres", dsn, verb)
		// These would take the place of the arguments, and name somebody's real database.
		cmd.Env = append(cmd.Environ(), "GOOSE_DRIVER=", "GOOSE_DBSTRING=")
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("goose %s: %v\n%s", verb, err, out)
		}
	}

	command("up")
	wantCurrent(t, db)
	relations := count(t, db, ourRelations)
	must(t, migrations.Up(t.Context(), db))
	command("reset")
	wantCount(t, db, 0, ourFunctions)

	// The other way round, from a version table that Up creates.
	run(t, db, `DROP TABLE chiidem_goose_version`)
	must(t, migrations.Up(t.Context(), db))
	wantCount(t, db, relations, ourRelations)
	command("up")
	command("status")
	command("reset")
	if current, _ := status(t, db); current != 0 {
		t.Errorf("version = %d after goose reset", current)
	}
}

func TestAHostsProviderRunsTheFiles(t *testing.T) {
	db := open(t, ownServer(t))
	host, err := goose.NewProvider(goose.DialectPostgres, db, migrations.FS(),
		goose.WithTableName("chiidem_goose_version"), goose.WithDisableGlobalRegistry(true))
	must(t, err)
	_, err = host.Up(t.Context())
	must(t, err)
	wantCurrent(t, db)
	wantCount(t, db, 0, `chiidem_plans`)
}
