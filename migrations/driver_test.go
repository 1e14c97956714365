package migrations_test

import (
	"testing"

	_ "github.com/jackc/pgx/v5/stdlib"

	"github.com/chiidem/idempotency/migrations"
)

// Behind a pooler, each mode meets the sessions that the ones before it have used.
func TestEveryQueryModeOfPgxMigrates(t *testing.T) {
	dsn := emptyDSN(t)
	observer := openWith(t, "pgx", dsn+" default_query_exec_mode=simple_protocol")
	citus := count(t, observer, `pg_extension WHERE extname = 'citus'`) > 0
	for _, mode := range []string{"cache_statement", "cache_describe", "describe_exec", "exec", "simple_protocol"} {
		t.Run(mode, func(t *testing.T) {
			for range 2 {
				db := openWith(t, "pgx", dsn+" default_query_exec_mode="+mode)
				must(t, migrations.Up(t.Context(), db))
				wantCurrent(t, db)
				if err := migrations.Distribute(t.Context(), db); citus {
					must(t, err)
				} else {
					wantError(t, err, "CREATE EXTENSION citus")
				}
				for current, _ := status(t, db); current > 0; current, _ = status(t, db) {
					must(t, migrations.Down(t.Context(), db))
				}
				wantCount(t, observer, 0, ourFunctions)
			}
		})
	}
}
