package store

import (
	"context"
	"database/sql"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// Bulk runs the statements that follow, erase and remove receipts. They take
// many rows at a time, so they stay off the lanes.
type Bulk struct {
	pool  *pg.Pool
	on    pg.Target
	citus bool
}

// NewBulk returns a Bulk on pool, whose database s describes.
func NewBulk(pool *pg.Pool, s Schema) Bulk { return Bulk{pool, pool, s.Citus} }

// transact commits what work does, unless it fails. Each of the scripts comes first.
func (b Bulk) transact(ctx context.Context, work func(Bulk) error, scripts ...string) error {
	tx, err := b.pool.Begin(ctx, false)
	if err != nil {
		return err
	}
	// Citus passes a setting on by running the whole message that held it.
	err = tx.Exec(fmt.Sprintf("SET TRANSACTION ISOLATION LEVEL READ COMMITTED;SET LOCAL citus.propagate_set_commands=none;"+
		"SET LOCAL client_encoding=UTF8;SET LOCAL lock_timeout=0;SET LOCAL statement_timeout=%d;"+
		"SET LOCAL citus.propagate_set_commands=local", b.pool.Timeout.Milliseconds()))
	// Every statement reads a range of an index, however small its table looks.
	scripts = append([]string{"SET LOCAL enable_seqscan=off;SET LOCAL enable_bitmapscan=off;SET LOCAL jit=off"}, scripts...)
	for i := 0; i < len(scripts) && err == nil; i++ {
		err = tx.Exec(scripts[i])
	}
	if b.on = tx; err == nil {
		err = work(b)
	}
	if ended := tx.End(err == nil); err == nil {
		return ended
	}
	return err
}

// eachOf runs a query that joins the table "given", with a row for each of items:
// its tenant, and a value of the type kind. On Citus such a join would go to every
// shard, so there it runs once for each tenant, which the query calls @tenant.
func eachOf[I, T any](ctx context.Context, b Bulk, items []I, row func(I) (tenant string, value pg.Value), kind, query string,
	scan func(*sql.Rows) (T, error),
) (all []T, err error) {
	tenantOf := func(item I) pg.Value { tenant, _ := row(item); return pg.Text(tenant) }
	valueOf := func(item I) pg.Value { _, value := row(item); return value }
	if !b.citus && len(items) > 0 {
		query = strings.NewReplacer("@given", "unnest($1::text[], $2::"+kind+"[]) given (tenant, value)", "@tenant", "given.tenant").Replace(query)
		return pg.Read(ctx, b.on, pg.Slow, query, scan, pg.Array(items, tenantOf), pg.Array(items, valueOf))
	}
	query = strings.NewReplacer("@given", "unnest($2::"+kind+"[]) given (value)", "@tenant", "$1::text").Replace(query)
	groups := map[string][]I{}
	for _, item := range items {
		tenant, _ := row(item)
		groups[tenant] = append(groups[tenant], item)
	}
	for _, tenant := range slices.Sorted(maps.Keys(groups)) {
		rows, err := pg.Read(ctx, b.on, pg.Slow, query, scan, pg.Text(tenant), pg.Array(groups[tenant], valueOf))
		if err != nil {
			return nil, err
		}
		all = append(all, rows...)
	}
	return all, nil
}

func scanOne[T any](rows *sql.Rows) (value T, err error) {
	err = rows.Scan(&value)
	return value, err
}
