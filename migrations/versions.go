package migrations

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/pressly/goose/v3/database"
)

const versionTable = "chiidem_goose_version"

// versions is goose's version table, as one transaction sees it.
type versions struct {
	store   database.Store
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
	store, err := database.NewStore(database.DialectPostgres, versionTable)
	if err != nil {
		return versions{}, err
	}
	var schema string
	switch err := tx.QueryRowContext(ctx, followVersionTable).Scan(&schema); {
	case errors.Is(err, sql.ErrNoRows):
		return versions{store: store}, nil
	case err != nil:
		return versions{}, fmt.Errorf("find %s: %w", versionTable, err)
	}
	current, err := store.GetLatestVersion(ctx, tx)
	if errors.Is(err, database.ErrVersionNotFound) {
		current, err = 0, nil
	}
	return versions{store: store, exists: true, current: current}, err
}

// create makes the table with the row for version 0 that goose expects.
func (v versions) create(ctx context.Context, tx *sql.Tx) error {
	if err := v.store.CreateVersionTable(ctx, tx); err != nil {
		return err
	}
	return v.add(ctx, tx, 0)
}

func (v versions) add(ctx context.Context, tx *sql.Tx, version int64) error {
	return v.store.Insert(ctx, tx, database.InsertRequest{Version: version})
}

func (v versions) remove(ctx context.Context, tx *sql.Tx, version int64) error {
	return v.store.Delete(ctx, tx, version)
}
