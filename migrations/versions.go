package migrations

import (
	"context"
	"database/sql"
	"fmt"

	"github.com/pressly/goose/v3/database"
)

const versionTable = "chiidem_goose_version"

// versions is goose's version table, as one transaction sees it.
type versions struct {
	exists  bool
	current int64
}

// followVersionTable finds the version table anywhere on the search path, as the
// ledger finds its tables, and keeps the transaction in that schema. Looking in
// the first schema alone would let a new one hide a full ledger behind an empty one.
const followVersionTable = `
	SELECT set_config('search_path', relnamespace::regnamespace::text, true)
	FROM pg_catalog.pg_class
	WHERE relname = '` + versionTable + `' AND pg_table_is_visible(oid)`

func readVersions(ctx context.Context, tx *sql.Tx) (versions, error) {
	found, err := countRows(ctx, tx, followVersionTable)
	if err != nil {
		return versions{}, fmt.Errorf("find %s: %w", versionTable, err)
	}
	if found == 0 {
		return versions{}, nil
	}
	current, err := readNumber(ctx, tx, `SELECT max(version_id) FROM `+versionTable)
	if err != nil {
		return versions{}, fmt.Errorf("read %s: %w", versionTable, err)
	}
	return versions{exists: true, current: current}, nil
}

// create makes the table with the row for version 0 that goose expects.
func (v versions) create(ctx context.Context, tx *sql.Tx) error {
	store, err := database.NewStore(database.DialectPostgres, versionTable)
	if err != nil {
		return err
	}
	if err := store.CreateVersionTable(ctx, tx); err != nil {
		return err
	}
	return v.add(ctx, tx, 0)
}

func (versions) add(ctx context.Context, tx *sql.Tx, version int64) error {
	_, err := tx.ExecContext(ctx, fmt.Sprintf(`INSERT INTO %s (version_id, is_applied) VALUES (%d, true)`, versionTable, version))
	return err
}

func (versions) remove(ctx context.Context, tx *sql.Tx, version int64) error {
	_, err := tx.ExecContext(ctx, fmt.Sprintf(`DELETE FROM %s WHERE version_id = %d`, versionTable, version))
	return err
}
