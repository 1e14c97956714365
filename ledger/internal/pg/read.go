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

// Read runs a query that changes nothing, within the pool's timeout. It takes
// a connection from the host's pool; a quick one takes a lane when there is none.
func Read[T any](ctx context.Context, on Target, cost Cost, query string, scan func(*sql.Rows) (T, error), args ...Value) ([]T, error) {
	p, t := on.target()
	template := parseTemplate("", query, false)
	if query = string(template.appendInline(nil, [][]Value{args})); t != nil {
		return Query(t, scan, SQL(query))
	}
	// The server should not work on after its caller has given up. For the
	// first setting, which plain PostgreSQL ignores, see runOnCitus.
	query = fmt.Sprintf("SET LOCAL citus.propagate_set_commands=none;"+
		"SET TRANSACTION ISOLATION LEVEL READ COMMITTED;SET LOCAL statement_timeout=%d;%s", p.Timeout.Milliseconds(), query)
	ctx, cancel := context.WithTimeoutCause(ctx, p.Timeout, ErrTimeout)
	defer cancel()
	if cost == Quick && p.lanes > 0 && p.exhausted() {
		return readOnLane(ctx, p, query, scan)
	}
	c := new(conn)
	return within(ctx, p, c, func() (rows []T, err error) {
		for range maxResends {
			if err = c.open(ctx, p); err != nil {
				break
			}
			rows, err = collect(c.Conn, query, scan)
			if c.close(disconnected(err)); !disconnected(err) {
				break
			}
		}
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

func readOnLane[T any](ctx context.Context, p *Pool, query string, scan func(*sql.Rows) (T, error)) ([]T, error) {
	r := &read[T]{pool: p, query: query, scan: scan, done: make(chan struct{})}
	select {
	case p.reading <- struct{}{}:
		p.ready <- r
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

type read[T any] struct {
	pool  *Pool
	query string
	scan  func(*sql.Rows) (T, error)
	rows  []T
	err   error
	done  chan struct{}
}

func (r *read[T]) yield() { <-r.pool.reading }

func (r *read[T]) run(l *lane) {
	defer close(r.done)
	if r.err = l.connect(r.pool.Timeout); r.err != nil {
		return
	}
	if r.rows, r.err = collect(l.conn.Conn, r.query, r.scan); disconnected(r.err) {
		l.hangUp(true)
	}
}
