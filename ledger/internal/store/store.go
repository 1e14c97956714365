// Package store holds every statement of the ledger, a file for each table,
// behind typed functions. It decides nothing: a function whose statement finds
// no row to read or change returns [sql.ErrNoRows], and its caller says what
// that means. Each statement's comment says which race it wins.
package store

import (
	"context"
	"database/sql"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// Store runs statements on the ledger's own connections, or in a transaction.
type Store struct{ on pg.Target }

// New returns a store whose statements commit on their own.
func New(pool *pg.Pool) Store { return Store{pool} }

// In returns a store whose statements run in tx.
func In(tx *pg.Tx) Store { return Store{tx} }

// do runs a statement whose row only says that it did its work.
func (s Store) do(ctx context.Context, statement *pg.Statement[struct{}], key string, args ...pg.Value) error {
	_, err := statement.Do(ctx, s.on, key, args...)
	return err
}

func scanOwner(rows *sql.Rows) (key string, _ struct{}, err error) {
	var owner uuid.UUID
	err = rows.Scan(&owner)
	return string(owner[:]), struct{}{}, err
}

func scanKey(rows *sql.Rows) (key string, _ struct{}, err error) {
	err = rows.Scan(&key)
	return key, struct{}{}, err
}

// fromNow is the time when interval will have passed. Citus refuses the plain sum
// in an UPDATE, where it would depend on the time zone.
func fromNow(interval string) string {
	return "(statement_timestamp() AT TIME ZONE 'UTC' + " + interval + ") AT TIME ZONE 'UTC'"
}
