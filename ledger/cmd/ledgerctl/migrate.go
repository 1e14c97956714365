package main

import (
	"context"
	"database/sql"
	"fmt"

	"github.com/chiidem/idempotency/migrations"
)

func migrateUp(ctx context.Context, j *job) error   { return j.migrate(ctx, migrations.Up) }
func migrateDown(ctx context.Context, j *job) error { return j.migrate(ctx, migrations.Down) }

func migrateStatus(ctx context.Context, j *job) error {
	return j.migrate(ctx, func(context.Context, *sql.DB) error { return nil })
}

// migrate makes a change and then tells where the schema stands.
func (j *job) migrate(ctx context.Context, change func(context.Context, *sql.DB) error) error {
	if err := j.connect(ctx); err != nil {
		return err
	}
	if err := change(ctx, j.db.DB); err != nil {
		return err
	}
	current, latest, err := migrations.Status(ctx, j.db.DB)
	switch {
	case err != nil:
		return err
	case current < latest:
		fmt.Fprintf(j.out, "The schema is at version %d of %d: run 'ledgerctl migrate up'.\n", current, latest)
	case current > latest:
		fmt.Fprintf(j.out, "The schema is at version %d, newer than this release's %d.\n", current, latest)
	default:
		fmt.Fprintf(j.out, "The schema is at version %d, the latest.\n", current)
	}
	return nil
}

func migrateDistribute(ctx context.Context, j *job) error {
	if err := j.connect(ctx); err != nil {
		return err
	}
	if err := migrations.Distribute(ctx, j.db.DB); err != nil {
		return err
	}
	fmt.Fprintln(j.out, "The tables are distributed by tenant.")
	return nil
}
