package pg

import (
	"context"
	"database/sql/driver"
	"io"
	"sync"
	"time"

	"github.com/jmoiron/sqlx"
)

// conn is a place for one connection that another goroutine can sever.
type conn struct {
	*sqlx.Conn
	pool  *Pool
	ctx   context.Context // for calls to the driver
	calls sync.WaitGroup  // that within has started

	mu      sync.Mutex
	cut     func() // ends a stalled call, and never waits
	severed bool
}

// open takes a connection from the host's pool, waiting until ctx ends at most.
func (c *conn) open(ctx context.Context) error {
	taken, err := c.pool.take(ctx)
	if err != nil {
		return err
	}
	c.Conn, c.ctx = taken, context.Background()
	err = taken.Raw(func(driverConn any) error {
		c.mu.Lock()
		defer c.mu.Unlock()
		// lib/pq keeps reading after its context has ended, but may be closed in
		// the middle of a call, which can stall too. With pgx it is the other way round.
		switch socket, ok := driverConn.(io.Closer); {
		case c.severed:
			return ErrTimeout
		case ok && c.pool.link.libPQ:
			c.cut = func() { go socket.Close() }
		default:
			ctx, cancel := context.WithCancel(context.Background())
			c.ctx, c.cut = ctx, func() {
				if inner, ok := asPgx(driverConn); ok {
					cutPgx(inner)
				}
				cancel()
			}
		}
		return nil
	})
	if err != nil {
		c.close(false)
	}
	return err
}

// use opens c for call, and does both again while that meets a dead connection.
func (c *conn) use(ctx context.Context, call func() error) (err error) {
	for range maxResends {
		if err = c.open(ctx); err != nil {
			break
		}
		if err = call(); !disconnected(err) {
			break
		}
		c.close(true)
	}
	return err
}

func (c *conn) sever() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cut != nil {
		c.cut()
	}
	c.cut, c.severed = nil, true
}

func (c *conn) state() (severable, severed bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.cut != nil, c.severed
}

// close gives the connection back, for the pool to drop if it is broken.
func (c *conn) close(broken bool) {
	if c.Conn == nil {
		return
	}
	c.mu.Lock()
	severed := c.severed
	c.cut = nil
	c.mu.Unlock()
	if broken || severed {
		_ = c.Raw(func(driverConn any) error {
			if inner, ok := asPgx(driverConn); ok && severed { // pgx may not have noticed
				_ = inner.Close(context.Background())
			}
			return driver.ErrBadConn
		})
	}
	_ = c.Close()
	c.Conn = nil
}

// abandon reports whether c is severed. If so, it has clearUp run once the
// stalled call has returned, which may be never.
func (c *conn) abandon(clearUp func()) bool {
	_, severed := c.state()
	if severed {
		go func() {
			c.calls.Wait()
			clearUp()
		}()
	}
	return severed
}

// within runs call, and severs c when that takes longer than wait or ctx ends.
func within[T any](ctx context.Context, c *conn, wait time.Duration, call func() (T, error)) (T, error) {
	type answer struct {
		value T
		err   error
	}
	done := make(chan answer, 1)
	c.calls.Add(1)
	inBackground(func() {
		defer c.calls.Done()
		value, err := call()
		done <- answer{value, err}
	})
	timer := startTimer(wait)
	defer stopTimer(timer)

	late := answer{err: ErrTimeout}
	select {
	case a := <-done:
		return a.value, a.err
	case <-ctx.Done():
		late.err = context.Cause(ctx)
	case <-timer.C:
		c.pool.silent.Store(true)
	}
	c.sever()
	return late.value, late.err
}

// maxBriefBytes of values leave a message within a socket's buffer.
const maxBriefBytes = 4 << 10

// onTime is within for a call that moves size bytes of values. A short write
// cannot stall, so severing is sure to end it, and it needs no goroutine.
func onTime[T any](c *conn, size int, call func() (T, error)) (none T, _ error) {
	switch severable, severed := c.state(); {
	case severed:
		return none, ErrTimeout
	case size > maxBriefBytes || !severable:
		return within(context.Background(), c, c.pool.timeFor(size), call)
	}
	watchdog := time.AfterFunc(c.pool.Timeout, func() {
		c.pool.silent.Store(true)
		c.sever()
	})
	value, err := call()
	if !watchdog.Stop() {
		c.sever()
		return none, ErrTimeout
	}
	return value, err
}
