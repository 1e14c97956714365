package pg

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
)

// Cost says whether a query is quick enough to keep the lanes' work waiting.
type Cost bool

// The costs.
const (
	Quick Cost = false
	Slow  Cost = true
)

// Read runs a query by itself, with parameters $1, $2…, within the pool's timeout.
// It takes a connection from the host's pool; a quick one takes a lane when there
// is none. Outside a transaction it may be sent again, like any statement.
func Read[T any](ctx context.Context, on Target, cost Cost, query string, scan func(*sql.Rows) (T, error), args ...Value) ([]T, error) {
	p, t := on.target()
	if query = p.server.Qualify(query); t != nil {
		return inTransaction(t, sizeOf(args), func() ([]T, error) { return queryOnce(&t.conn, t.SQL, query, args, scan) })
	}
	// The server should not work on after its caller has given up. Plain
	// PostgreSQL ignores the first setting; Citus would pass the message on.
	begin := fmt.Sprintf("BEGIN ISOLATION LEVEL READ COMMITTED;SET LOCAL citus.propagate_set_commands=none;SET LOCAL client_encoding=UTF8;"+
		"SET LOCAL plan_cache_mode=force_custom_plan;SET LOCAL lock_timeout=0;SET LOCAL statement_timeout=%d", p.Timeout.Milliseconds())
	r := &read[T]{pool: p, done: make(chan struct{}), query: func(c *conn) ([]T, error) {
		return transact(c, func() ([]T, error) { return queryOnce(c, c.Conn, query, args, scan) }, begin)
	}}
	ctx, cancel := context.WithTimeoutCause(ctx, p.Timeout, ErrTimeout)
	defer cancel()
	if cost == Quick && p.reading != nil && p.exhausted() {
		return r.onLane(ctx)
	}
	c := &conn{pool: p}
	return within(ctx, c, p.Timeout, func() (rows []T, err error) {
		defer c.close(false)
		err = c.use(ctx, func() (err error) {
			rows, err = r.query(c)
			return err
		})
		return rows, err
	})
}

// One returns the first of rows, or [sql.ErrNoRows].
func One[T any](rows []T, err error) (row T, _ error) {
	if err != nil || len(rows) == 0 {
		return row, cmp.Or(err, sql.ErrNoRows)
	}
	return rows[0], nil
}

type read[T any] struct {
	pool  *Pool
	query func(*conn) ([]T, error)
	rows  []T
	err   error
	done  chan struct{}
}

func (r *read[T]) onLane(ctx context.Context) ([]T, error) {
	select {
	case r.pool.reading <- struct{}{}:
		r.pool.locked(func() { r.pool.dispatch(r) })
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	select {
	case <-r.done:
		return r.rows, r.err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (r *read[T]) run(l *lane) {
	defer func() { <-r.pool.reading }()
	defer close(r.done)
	if r.err = l.connect(r.pool.Timeout); r.err != nil {
		return
	}
	c := &l.session.conn
	if r.rows, r.err = onTime(c, 0, func() ([]T, error) { return r.query(c) }); disconnected(r.err) {
		l.hangUp(true)
	}
}
