// Package migrations creates and upgrades the ledger's tables.
//
// Call [Up] at start-up, before ledger.Open. The files are goose migrations
// with a version table of their own, chiidem_goose_version, so they live beside
// an application's migrations and the goose command can run them too.
package migrations

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
)

// Up applies every pending migration, all or none. A schema that is current, or
// newer than this release knows, is left alone.
//
// Any number of instances may call it at once, also through a pooler in
// transaction mode. It uses one connection and none of goose's global state.
func Up(ctx context.Context, db *sql.DB) error {
	steps, err := loadSteps()
	if err != nil {
		return fmt.Errorf("migrate up: %w", err)
	}
	err = exclusively(ctx, db, func(tx *sql.Tx, v versions) error {
		if !v.exists {
			if err := v.create(ctx, tx); err != nil {
				return err
			}
		}
		for _, s := range steps {
			if s.version <= v.current {
				continue
			}
			if _, err := tx.ExecContext(ctx, s.up); err != nil {
				return fmt.Errorf("%s: %w", s.name, err)
			}
			if err := v.add(ctx, tx, s.version); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("migrate up: %w", err)
	}
	return nil
}

// Down undoes the newest applied migration. Undoing the first one drops the
// tables and every receipt in them. It fails when nothing is applied, or when
// the newest migration comes from a later release.
func Down(ctx context.Context, db *sql.DB) error {
	steps, err := loadSteps()
	if err != nil {
		return fmt.Errorf("migrate down: %w", err)
	}
	err = exclusively(ctx, db, func(tx *sql.Tx, v versions) error {
		if v.current == 0 {
			return errors.New("no migration is applied")
		}
		for _, s := range steps {
			if s.version != v.current {
				continue
			}
			if _, err := tx.ExecContext(ctx, s.down); err != nil {
				return fmt.Errorf("%s: %w", s.name, err)
			}
			return v.remove(ctx, tx, s.version)
		}
		return fmt.Errorf("schema version %d is newer than this release: undo it with the release that applied it", v.current)
	})
	if err != nil {
		return fmt.Errorf("migrate down: %w", err)
	}
	return nil
}

// Status returns the database's schema version, which is 0 before the first
// migration, and the latest version this release knows. It changes nothing, works
// on a standby, and needs only SELECT on chiidem_goose_version.
func Status(ctx context.Context, db *sql.DB) (current, latest int64, err error) {
	steps, err := loadSteps()
	if err != nil {
		return 0, 0, fmt.Errorf("migration status: %w", err)
	}
	err = transact(ctx, db, true, func(tx *sql.Tx) error {
		v, err := readVersions(ctx, tx)
		current = v.current
		return err
	})
	if err != nil {
		return 0, 0, fmt.Errorf("migration status: %w", err)
	}
	return current, steps[len(steps)-1].version, nil
}
