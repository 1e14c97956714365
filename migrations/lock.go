package migrations

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
)

// takeLock waits for the other instances, however short the host's timeouts
// are. The key is "chiidem" in ASCII, so it is not the one goose takes for the
// host. The host's lock_timeout still guards the tables that a migration locks.
const takeLock = `
	SET LOCAL statement_timeout = 0;
	SET LOCAL lock_timeout = 0;
	SELECT pg_advisory_xact_lock(x'6368696964656d'::bigint);
	SET LOCAL lock_timeout TO DEFAULT`

// exclusively runs change in one transaction, one instance at a time.
//
// goose's own runner locks a session and then runs several transactions, which a
// pooler may hand to different sessions. A lock that ends with its transaction
// cannot leak, so this package uses goose's version table but not its runner.
func exclusively(ctx context.Context, db *sql.DB, change func(*sql.Tx, versions) error) error {
	return transact(ctx, db, false, func(tx *sql.Tx) error {
		if _, err := tx.ExecContext(ctx, takeLock); err != nil {
			return fmt.Errorf("wait for other instances: %w", err)
		}
		v, err := readVersions(ctx, tx)
		if err != nil {
			return err
		}
		return change(tx, v)
	})
}

// transact runs fn at READ COMMITTED: with an older snapshot, an instance that
// waited for the lock would not see what the one before it did.
func transact(ctx context.Context, db *sql.DB, readOnly bool, fn func(*sql.Tx) error) error {
	if db == nil {
		return errors.New("the database is nil")
	}
	tx, err := db.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelReadCommitted, ReadOnly: readOnly})
	if err != nil {
		return err
	}
	defer tx.Rollback()
	if err = fn(tx); err == nil {
		err = tx.Commit()
	}
	// The driver reports an ended context as a server error.
	if cause := ctx.Err(); err != nil && cause != nil && !errors.Is(err, cause) {
		return fmt.Errorf("%w: %w", cause, err)
	}
	return err
}
