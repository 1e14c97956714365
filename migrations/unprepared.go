package migrations

import (
	"context"
	"database/sql"
	"fmt"
)

// This package sends nothing but Exec without arguments, the one call that no
// driver prepares. By default pgx gives any other statement a name and keeps it,
// and behind a pooler the next session lacks that name, or has it already.

// countRows returns the number of rows that query finds.
func countRows(ctx context.Context, tx *sql.Tx, query string) (int64, error) {
	result, err := tx.ExecContext(ctx, query)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

// readNumber returns the bigint that query selects, and 0 for NULL. Exec reports
// only a count of rows, so the number comes as four counts of 16 bits each.
func readNumber(ctx context.Context, tx *sql.Tx, query string) (number int64, err error) {
	for shift := 0; shift < 64; shift += 16 {
		bits, err := countRows(ctx, tx, fmt.Sprintf(`SELECT FROM generate_series(1, ((%s) >> %d) & 65535)`, query, shift))
		if err != nil {
			return 0, err
		}
		number |= bits << shift
	}
	return number, nil
}
