package ledger

import (
	"context"
	"fmt"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

// The oldest schema that each part of the ledger can use.
const (
	baseSchema  = 1
	plansSchema = 2
	feedSchema  = 3
)

// needSchema returns nil once the database is at version or later. Until then it
// asks each time, so that a migration takes effect without a restart. The caller
// must not have a turn in ctx's transaction.
func (l *Ledger) needSchema(ctx context.Context, version int64, feature string) error {
	if l.version.Load() >= version {
		return nil
	}
	s, done, err := l.storeFor(ctx)
	if err != nil {
		return err
	}
	defer done()
	now, err := s.Schema(ctx)
	if err != nil {
		return unavailable("read schema version", err)
	}
	if now.Version > l.version.Load() {
		l.version.Store(now.Version)
	}
	if now.Version < version {
		return fmt.Errorf("%s: %w", feature, notMigrated(now.Version, version))
	}
	return nil
}

func notMigrated(has, needs int64) error {
	return fmt.Errorf("%w: the ledger's schema is at version %d and needs %d: run `ledgerctl migrate up` or call migrations.Up",
		ErrNotMigrated, has, needs)
}

// bulk returns the statements that feature works with. They take connections of
// their own, and never join a transaction.
func (l *Ledger) bulk(ctx context.Context, version int64, feature string) (store.Bulk, error) {
	if l.onlyConnection(ctx) != nil {
		return store.Bulk{}, invalid("%s cannot run inside the transaction that has the pool's only connection", feature)
	}
	return store.NewBulk(l.pool, l.schema), l.needSchema(ctx, version, feature)
}
