package ledgertest_test

import (
	"cmp"
	"context"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/jmoiron/sqlx"
	"github.com/lib/pq"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/ledgertest"
	"github.com/chiidem/idempotency/ledger/localpg"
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

func TestNewGivesALedgerOnItsDatabase(t *testing.T) {
	led, db := ledgertest.New(t)
	for _, want := range []ledger.Disposition{ledger.Applied, ledger.Dedup} {
		receipt, err := led.Apply(t.Context(), ledger.Action{Tenant: "acme", Key: "refund:1", Name: "refund"},
			func(context.Context, *sqlx.Tx) (any, error) { return "done", nil })
		if err != nil || receipt.Disposition != want {
			t.Fatalf("disposition = %q, %v; want %q", receipt.Disposition, err, want)
		}
	}
	var rows int
	if err := db.Get(&rows, `SELECT count(*) FROM chiidem_receipts`); err != nil || rows != 2 {
		t.Errorf("receipts = %d, %v; want 2", rows, err)
	}
}

func TestDatabaseGoesWithItsTest(t *testing.T) {
	var database, schema string
	t.Run("user", func(t *testing.T) {
		db := ledgertest.DB(t)
		if err := db.QueryRow(`SELECT current_database(), current_schema()`).Scan(&database, &schema); err != nil {
			t.Fatal(err)
		}
		if got := db.Stats().MaxOpenConnections; got != 16 {
			t.Errorf("pool = %d, want 16", got)
		}
	})
	// In a transaction, as a query with parameters must be behind a pooler.
	tx := ledgertest.DB(t).MustBegin()
	defer tx.Rollback()
	var left bool
	err := tx.Get(&left, `SELECT EXISTS (SELECT FROM pg_database WHERE datname = $1)
		AND ($1 <> current_database() OR to_regnamespace($2) IS NOT NULL)`, database, schema)
	if err != nil || left {
		t.Errorf("%s.%s left = %v, %v", database, schema, left, err)
	}
}

func TestSettingsCanBeAppended(t *testing.T) {
	db := sqlx.MustOpen(cmp.Or(os.Getenv("TEST_DATABASE_DRIVER"), "postgres"), ledgertest.DSN(t)+" application_name=appended")
	defer db.Close()
	var name string
	if err := db.Get(&name, `SHOW application_name`); err != nil || name != "appended" {
		t.Errorf("application_name = %q, %v", name, err)
	}
}

func TestEnvironmentChoosesTheServer(t *testing.T) {
	pg, err := localpg.Start(t.Context(), "")
	if err != nil {
		t.Fatal(err)
	}
	defer pg.Close()
	config, err := pq.NewConfig(pg.DSN())
	if err != nil {
		t.Fatal(err)
	}
	nowhere := "host='" + t.TempDir() + "'"

	for _, tt := range []struct{ name, url, want string }{
		{"unset", "", "PASS"},
		{"key=value", pg.DSN(), "PASS"},
		{"URL", "postgres:///postgres?user=postgres&sslmode=disable&host=" + config.Host, "PASS"},
		{"unreachable", nowhere, "ledgertest: TEST_DATABASE_URL: dial unix"},
		{"malformed", "postgres://me:secret@%zz", "ledgertest: TEST_DATABASE_URL: not a valid URL\n"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestSettingsCanBeAppended$")
			cmd.Env = append(cmd.Environ(), "TEST_DATABASE_URL="+tt.url, "DATABASE_URL="+nowhere, "TEST_DATABASE_DRIVER=")
			if out, err := cmd.CombinedOutput(); !strings.Contains(string(out), tt.want) {
				t.Errorf("%v\n%s\nwant %q", err, out, tt.want)
			}
		})
	}
}

func TestEnvironmentChoosesTheDriver(t *testing.T) {
	if os.Getenv("PRINT_DRIVER") != "" {
		t.Logf("driver %T", ledgertest.DB(t).Driver())
		return
	}
	for name, want := range map[string]string{
		"":      "driver *pq.Driver",
		"pgx":   "driver *stdlib.Driver",
		"mysql": `ledgertest: TEST_DATABASE_DRIVER: the driver "mysql" is not registered`,
	} {
		cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
		cmd.Env = append(cmd.Environ(), "PRINT_DRIVER=1", "TEST_DATABASE_URL=", "TEST_DATABASE_DRIVER="+name)
		if out, err := cmd.CombinedOutput(); !strings.Contains(string(out), want) {
			t.Errorf("%q: %v\n%s\nwant %q", name, err, out, want)
		}
	}
}
