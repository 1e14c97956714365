package pg

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
)

// exec sends a script without parameters, which both drivers do in one message.
func (c *conn) exec(script string) error {
	_, err := c.ExecContext(c.ctx, script)
	return err
}

// transact runs work in a transaction that the scripts begin.
func transact[T any](c *conn, work func() (T, error), begin ...string) (result T, err error) {
	for i := 0; i < len(begin) && err == nil; i++ {
		err = c.exec(begin[i])
	}
	if err == nil {
		result, err = work()
	}
	if err == nil {
		return result, c.exec("COMMIT")
	}
	if !disconnected(err) {
		err = cmp.Or(c.exec("ROLLBACK"), err)
	}
	return result, err
}

// querier is a connection or a transaction.
type querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	PrepareContext(ctx context.Context, query string) (*sql.Stmt, error)
}

// queryOnce runs text in a transaction and leaves nothing in the session, so it
// is safe behind a pooler. Left to itself pgx would keep a prepared statement
// or, in another mode, write the values into the text.
func queryOnce[T any](c *conn, on querier, text string, values []Value, scan func(*sql.Rows) (T, error)) ([]T, error) {
	if c.pool.link.libPQ {
		return collect(scan)(on.QueryContext(c.ctx, text, bound(values)...))
	}
	// pgx names a statement by its text, and the kept one of that name may have been deallocated.
	prepared, err := on.PrepareContext(c.ctx, text+"\n")
	if err != nil {
		return nil, err
	}
	defer prepared.Close()
	return collect(scan)(prepared.QueryContext(c.ctx, bound(values)...))
}

func bound(values []Value) []any {
	args := make([]any, len(values))
	for i, v := range values {
		args[i] = v.bound()
	}
	return args
}

// collect reads rows to the very end, because that is where a failed commit is reported.
func collect[T any](scan func(*sql.Rows) (T, error)) func(*sql.Rows, error) ([]T, error) {
	return func(rows *sql.Rows, err error) (all []T, _ error) {
		if err != nil {
			return nil, err
		}
		for err == nil && rows.Next() {
			var row T
			row, err = scan(rows)
			all = append(all, row)
		}
		if err = errors.Join(err, rows.Err(), rows.Close()); err != nil {
			return nil, err
		}
		return all, nil
	}
}
