package pg

import "database/sql"

// Statement is SQL and the way to read its rows. Callers that wait at the same
// moment share one execution of it, and so one commit.
//
// The SQL is written for one job, whose arguments it calls @name. What stands in
// braces is added for a batch, in which "jobs" is a table with a row for each:
//
//	DELETE FROM things {USING jobs} WHERE tenant = @tenant AND id = @id RETURNING id
//
// A statement without braces is run for one job at a time.
type Statement[T any] struct {
	// Name labels the statement in telemetry and on the server.
	Name string
	// Params names a job's arguments and their types: "tenant text, id uuid". The
	// type blob is a bytea that may be long. If the first is the tenant, a batch
	// on Citus has only one.
	Params string
	SQL    string
	// OnCitus, when set, is the SQL there: an INSERT with its row of VALUES in braces,
	// which Citus sends straight to the shard. A job's row may be listed twice.
	OnCitus string
	// Scan reads one row and says which job's key it answers. Columns whose type
	// might be widened one day need a cast, or a prepared statement would go stale.
	Scan func(*sql.Rows) (key string, row T, err error)
	// Impatient jobs fail with ErrLocked instead of waiting for a locked row.
	Impatient bool
	// MaxBatch, when set, lowers the number of jobs in a batch.
	MaxBatch int
}
