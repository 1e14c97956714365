package chiidem_test

import (
	"database/sql"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jmoiron/sqlx"
)

// link is an instance's way to the database, which a test can cut.
type link struct {
	writes atomic.Int64
	budget atomic.Int64 // of bytes to read before a cut, if positive
	mu     sync.Mutex
	down   bool
	conns  []net.Conn
}

func (l *link) Dial(network, address string) (net.Conn, error) {
	return l.DialTimeout(network, address, patience)
}

func (l *link) DialTimeout(network, address string, timeout time.Duration) (net.Conn, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.down {
		return nil, &net.OpError{Op: "dial", Net: network, Err: errors.New("the link is cut")}
	}
	conn, err := net.DialTimeout(network, address, timeout)
	if err != nil {
		return nil, err
	}
	l.conns = append(l.conns, conn)
	return countedConn{conn, l}, nil
}

func (l *link) cut() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.down = true
	for _, conn := range l.conns {
		conn.Close()
	}
}

func (l *link) mend() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.down = false
}

type countedConn struct {
	net.Conn
	link *link
}

func (l *link) cutAfterReading(bytes int) { l.budget.Store(int64(bytes)) }

func (c countedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if c.link.budget.Load() > 0 && c.link.budget.Add(-int64(n)) <= 0 {
		c.link.cut()
		return 0, net.ErrClosed
	}
	return n, err
}

func (c countedConn) Write(p []byte) (int, error) {
	c.link.writes.Add(1)
	return c.Conn.Write(p)
}

func (w *world) connect(size int, through *link) *sqlx.DB {
	db := sqlx.NewDb(sql.OpenDB(w.connector(through)), "postgres")
	db.SetMaxOpenConns(size)
	db.SetMaxIdleConns(size)
	w.Cleanup(func() { db.Close() })
	return db
}
