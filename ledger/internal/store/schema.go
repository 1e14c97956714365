package store

import (
	"context"
	"database/sql"
	"fmt"
	"regexp"
	"strings"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// Schema is what the ledger must know of its database before it starts.
type Schema struct {
	Version        int64 // zero before the first migration
	Name, Encoding string
	Citus, LZ4     bool
}

// Schema describes the tables that the search path leads to.
func (s Store) Schema(ctx context.Context) (Schema, error) {
	found, err := pg.Read(ctx, s.on, pg.Quick, `
		SELECT (SELECT coalesce(max(version_id), 0) FROM chiidem_goose_version WHERE is_applied),
			coalesce((SELECT relnamespace::regnamespace::text FROM pg_class WHERE oid = to_regclass('chiidem_actions')), ''),
			current_setting('server_encoding'), EXISTS (SELECT FROM pg_extension WHERE extname = 'citus'),
			EXISTS (SELECT FROM pg_settings WHERE name = 'default_toast_compression' AND 'lz4' = ANY (enumvals))`,
		func(rows *sql.Rows) (f Schema, err error) {
			err = rows.Scan(&f.Version, &f.Name, &f.Encoding, &f.Citus, &f.LZ4)
			return f, err
		})
	switch {
	case pg.Code(err) == pg.UndefinedTable:
		return Schema{}, nil
	case err != nil:
		return Schema{}, err
	}
	return found[0], nil
}

// ownName matches our tables and functions, but not a savepoint or a cursor.
var ownName = regexp.MustCompile(`(FROM|JOIN|INTO|UPDATE|USING) chiidem_\w+|\bchiidem_\w+\(`)

// Server describes the database to the pool. A handler may change its search path,
// so every statement names the schema.
func (s Schema) Server() pg.Server {
	return pg.Server{Citus: s.Citus, LZ4: s.LZ4, Qualify: func(sql string) string {
		return ownName.ReplaceAllStringFunc(sql, func(use string) string {
			return strings.Replace(use, "chiidem_", s.Name+".chiidem_", 1)
		})
	}}
}

// Tables names the ledger's tables.
func (s Schema) Tables() []string {
	tables := []string{"chiidem_requests", "chiidem_leases", "chiidem_actions", "chiidem_receipts"}
	if s.Version >= 2 {
		tables = append(tables, "chiidem_plans")
	}
	if s.Version >= 3 {
		tables = append(tables, "chiidem_feed_queue", "chiidem_feed_batches", "chiidem_feeds")
	}
	return tables
}

// Measure counts one of the Tables. That takes long, so only ctx bounds it.
func (s Schema) Measure(ctx context.Context, db *sqlx.DB, table string) (rows, bytes int64, err error) {
	size := "pg_total_relation_size('%[1]s')"
	if s.Citus {
		size = `CASE WHEN EXISTS (SELECT FROM pg_dist_partition WHERE logicalrelid = '%[1]s'::regclass)
			THEN citus_total_relation_size('%[1]s') ELSE ` + size + ` END`
	}
	if err = db.GetContext(ctx, &rows, "SELECT count(*) FROM "+table); err == nil {
		err = db.GetContext(ctx, &bytes, fmt.Sprintf("SELECT "+size, table))
	}
	return rows, bytes, err
}
