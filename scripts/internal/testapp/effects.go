package testapp

import (
	"context"
	"fmt"

	"github.com/jmoiron/sqlx"
	"github.com/lib/pq"
)

// Table holds the effects in the database, each as two rows. It has no unique
// key, so that only the library stands between a retry and a second effect.
const Table = "testapp_effects"

// CreateTable creates [Table].
func CreateTable(ctx context.Context, db *sqlx.DB) error {
	_, err := db.ExecContext(ctx, `CREATE TABLE `+Table+` (id text, tenant text, key text, entity text, at bigint)`)
	return err
}

// OnCitus reports whether db is a Citus coordinator.
func OnCitus(ctx context.Context, db *sqlx.DB) (citus bool, err error) {
	err = db.GetContext(ctx, &citus, `SELECT EXISTS (SELECT FROM pg_extension WHERE extname = 'citus')`)
	return citus, err
}

// writeHalf sends no parameters, so that the proxy can lose its reply too.
func writeHalf(ctx context.Context, tx *sqlx.Tx, id string, op Op) error {
	_, err := tx.ExecContext(ctx, fmt.Sprintf(`INSERT INTO %s VALUES (%s, %s, %s, %s, %d)`, Table,
		pq.QuoteLiteral(id), pq.QuoteLiteral(op.Tenant), pq.QuoteLiteral(op.Key), pq.QuoteLiteral(op.Entity), now()))
	return err
}

// Effects returns the committed effects in db and the provider's payments.
func Effects(ctx context.Context, db *sqlx.DB, provider *Provider) ([]Effect, error) {
	var effects []Effect
	err := db.SelectContext(ctx, &effects, `
		SELECT id, tenant, key, entity, min(at) AS start, max(at) AS end, count(*) <> 2 AS torn
		FROM `+Table+` GROUP BY id, tenant, key, entity`)
	return append(effects, provider.payments()...), err
}
