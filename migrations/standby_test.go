package migrations_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/chiidem/idempotency/ledger/localpg"
	"github.com/chiidem/idempotency/migrations"
)

func TestStatusWorksOnAStandby(t *testing.T) {
	dir, err := os.MkdirTemp("/tmp", "chiidem-standby-") //nolint:usetesting // Under root, the server's user cannot enter t.TempDir.
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	primary, err := localpg.Start(t.Context(), dir)
	must(t, err)
	defer primary.Close()
	db := open(t, primary.DSN())
	must(t, migrations.Up(t.Context(), db))
	must(t, primary.Close())

	must(t, os.WriteFile(filepath.Join(dir, "postgres", "data", "standby.signal"), nil, 0o666))
	standby, err := localpg.Start(t.Context(), dir)
	must(t, err)
	defer standby.Close()
	for _, driver := range []string{"postgres", "pgx"} {
		db := openWith(t, driver, standby.DSN())
		wantCount(t, db, 1, `pg_is_in_recovery() AS standby WHERE standby`)
		wantCurrent(t, db)
	}
}
