package hostdb_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"maps"
	"slices"
	"sync"
	"testing"
)

// wrapper stands round the tests' driver as a tracing library does, and keeps
// what that would export. It is its own connector and driver.
type wrapper struct {
	inner driver.Driver

	mu             sync.Mutex
	dsn            string
	texts          map[string]bool
	open, mostOpen int
}

func openWrapped(t *testing.T, dsn string, size int) (*sql.DB, *wrapper) {
	t.Helper()
	w := &wrapper{inner: open(t, driverName, dsn).Driver(), dsn: dsn, texts: map[string]bool{}}
	return sized(t, sql.OpenDB(w), size), w
}

func (w *wrapper) locked(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
}

func (w *wrapper) statements() (texts []string) {
	w.locked(func() { texts = slices.Sorted(maps.Keys(w.texts)) })
	return texts
}

func (w *wrapper) Driver() driver.Driver { return w }

func (w *wrapper) Connect(context.Context) (driver.Conn, error) {
	var dsn string
	w.locked(func() { dsn = w.dsn })
	return w.Open(dsn)
}

func (w *wrapper) Open(dsn string) (driver.Conn, error) {
	inner, err := w.inner.Open(dsn)
	if err != nil {
		return nil, err
	}
	w.locked(func() { w.open++; w.mostOpen = max(w.mostOpen, w.open) })
	return conn{
		fullConn: inner.(fullConn),
		record:   func(text string) { w.locked(func() { w.texts[text] = true }) },
		closed:   func() { w.locked(func() { w.open-- }) },
	}, nil
}

// fullConn is what both drivers offer.
type fullConn interface {
	driver.Conn
	driver.ConnBeginTx
	driver.ConnPrepareContext
	driver.ExecerContext
	driver.QueryerContext
	driver.NamedValueChecker
	driver.SessionResetter
	driver.Pinger
}

// conn has functions in it, so comparing two, or using one as a map's key, panics.
type conn struct {
	fullConn
	record func(text string)
	closed func()
}

func (c conn) Close() error {
	c.closed()
	return c.fullConn.Close()
}

func (c conn) IsValid() bool {
	validator, ok := c.fullConn.(driver.Validator)
	return !ok || validator.IsValid()
}

func (c conn) Prepare(text string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), text)
}

func (c conn) PrepareContext(ctx context.Context, text string) (driver.Stmt, error) {
	c.record(text)
	inner, err := c.fullConn.PrepareContext(ctx, text)
	if err != nil {
		return nil, err
	}
	return stmt{fullStmt: inner.(fullStmt)}, nil
}

func (c conn) ExecContext(ctx context.Context, text string, args []driver.NamedValue) (driver.Result, error) {
	c.record(text)
	return c.fullConn.ExecContext(ctx, text, args)
}

func (c conn) QueryContext(ctx context.Context, text string, args []driver.NamedValue) (driver.Rows, error) {
	c.record(text)
	return wrapRows(c.fullConn.QueryContext(ctx, text, args))
}

type fullStmt interface {
	driver.Stmt
	driver.StmtExecContext
	driver.StmtQueryContext
}

type stmt struct {
	_ [0]func() // not comparable
	fullStmt
}

func (s stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return wrapRows(s.fullStmt.QueryContext(ctx, args))
}

// wrapRows hides all that is optional in rows, such as a second result set.
func wrapRows(rows driver.Rows, err error) (driver.Rows, error) {
	if err != nil {
		return nil, err
	}
	return struct{ driver.Rows }{rows}, nil
}
