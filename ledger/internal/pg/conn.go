package pg

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/jmoiron/sqlx"
)

// conn is a place for one connection that another goroutine can sever.
type conn struct {
	*sqlx.Conn

	mu      sync.Mutex
	socket  io.Closer
	severed bool
}

// open takes a connection from the pool, waiting until ctx ends at most.
func (c *conn) open(ctx context.Context, p *Pool) error {
	taken, err := p.take(ctx)
	if err != nil {
		return err
	}
	c.Conn = taken
	err = taken.Raw(func(driverConn any) error {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.severed {
			return ErrTimeout
		}
		c.socket, _ = driverConn.(io.Closer)
		return nil
	})
	if err != nil {
		c.close(false)
	}
	return err
}

// sever ends a stalled call by closing the driver's connection under it.
// lib/pq offers no other way: it keeps reading after its context has ended.
func (c *conn) sever() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if socket := c.socket; socket != nil {
		go func() { _ = socket.Close() }() // Close writes first, so it can stall too
	}
	c.socket, c.severed = nil, true
}

// identity is the driver's connection, or nil if there is none of ours.
func (c *conn) identity() io.Closer {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.socket
}

func (c *conn) isSevered() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.severed
}

// close gives the connection back, for the pool to drop if it is broken.
func (c *conn) close(broken bool) {
	c.mu.Lock()
	c.socket, broken = nil, broken || c.severed
	c.mu.Unlock()
	if broken {
		_ = c.Raw(func(any) error { return driver.ErrBadConn })
	}
	_ = c.Close()
	c.Conn = nil
}

// within runs call, and severs c when that takes too long or ctx ends.
func within[T any](ctx context.Context, p *Pool, c *conn, call func() (T, error)) (T, error) {
	type answer struct {
		value T
		err   error
	}
	done := make(chan answer, 1)
	go func() {
		value, err := call()
		done <- answer{value, err}
	}()
	timer := startTimer(p.Timeout)
	defer stopTimer(timer)

	late := answer{err: ErrTimeout}
	select {
	case a := <-done:
		return a.value, a.err
	case <-ctx.Done():
		late.err = context.Cause(ctx)
	case <-timer.C:
		p.silent.Store(true)
	}
	c.sever()
	return late.value, late.err
}

// maxBriefBytes of values leave a message within a socket's buffer.
const maxBriefBytes = 1 << 10

// briefly is like within, for a call that sends size bytes of values. A short
// write cannot stall, so severing is sure to end it, and it needs no goroutine.
func briefly[T any](p *Pool, c *conn, size int, call func() (T, error)) (T, error) {
	if size > maxBriefBytes || c.identity() == nil {
		return within(context.Background(), p, c, call)
	}
	watchdog := time.AfterFunc(p.Timeout, func() {
		p.silent.Store(true)
		c.sever()
	})
	value, err := call()
	if !watchdog.Stop() {
		var none T
		return none, ErrTimeout
	}
	return value, err
}

type querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// collect runs a script and reads the rows of all its statements. It reads to
// the very end, because that is where a failed commit is reported.
func collect[T any](q querier, script string, scan func(*sql.Rows) (T, error)) ([]T, error) {
	rows, err := q.QueryContext(context.Background(), script)
	if err != nil {
		return nil, err
	}
	var all []T
	for more := true; more && err == nil; more = rows.NextResultSet() {
		for err == nil && rows.Next() {
			var row T
			row, err = scan(rows)
			all = append(all, row)
		}
		err = errors.Join(err, rows.Err())
	}
	if err == nil {
		err = rows.Err()
	}
	if err = errors.Join(err, rows.Close()); err != nil {
		return nil, err
	}
	return all, nil
}
