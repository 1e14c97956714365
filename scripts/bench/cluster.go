package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"runtime"
	"slices"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/localpg"
)

const poolSize = 16

// cluster is the PostgreSQL server and all that was opened on it.
type cluster struct {
	dsn         string
	coordinator string // the DSN of a Citus cluster, or empty
	admin       *sqlx.DB
	closers     []func() error
}

func startCluster(ctx context.Context, out io.Writer, coordinator string) (*cluster, error) {
	server, err := localpg.Start(ctx, "")
	if err != nil {
		return nil, err
	}
	c := &cluster{dsn: server.DSN(), coordinator: coordinator, closers: []func() error{server.Close}}
	fmt.Fprintf(out, "%s, %d cores, pool of %d.\n", runtime.Version(), runtime.NumCPU(), poolSize)
	if c.admin, err = c.describe(ctx, out, "PostgreSQL", c.dsn); err == nil && coordinator != "" {
		_, err = c.describe(ctx, out, "Coordinator", coordinator)
	}
	if err != nil {
		return nil, errors.Join(err, c.close())
	}
	return c, nil
}

// describe connects to a server, and prints the settings that its speed depends on.
func (c *cluster) describe(ctx context.Context, out io.Writer, name, dsn string) (*sqlx.DB, error) {
	db, err := c.connect(libpq, dsn)
	var settings string
	if err == nil {
		err = db.GetContext(ctx, &settings, `
			SELECT string_agg(name || ' ' || current_setting(name), ', ' ORDER BY name DESC) FROM pg_settings
			WHERE name IN ('server_version', 'fsync', 'synchronous_commit', 'shared_buffers', 'citus.version', 'citus.shard_count')`)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	fmt.Fprintf(out, "%s: %s.\n", name, settings)
	return db, nil
}

func (c *cluster) onClose(release func()) {
	c.closers = append(c.closers, func() error {
		release()
		return nil
	})
}

func (c *cluster) close() error { return c.closeFrom(0) }

// scoped runs work, and then closes all that it opened.
func (c *cluster) scoped(work func() error) error {
	first := len(c.closers)
	return errors.Join(work(), c.closeFrom(first))
}

func (c *cluster) closeFrom(first int) (err error) {
	for _, release := range slices.Backward(c.closers[first:]) {
		err = errors.Join(err, release())
	}
	c.closers = c.closers[:first]
	return err
}

func (c *cluster) connect(driver, dsn string) (*sqlx.DB, error) {
	db, err := sqlx.Open(driver, dsn)
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(poolSize)
	db.SetMaxIdleConns(poolSize)
	c.closers = append(c.closers, db.Close)
	return db, nil
}

func (c *cluster) open(ctx context.Context, db *sqlx.DB, options ...ledger.Option) (*ledger.Ledger, error) {
	led, err := ledger.Open(ctx, db, options...)
	if err == nil {
		c.closers = append(c.closers, led.Close)
	}
	return led, err
}

// contender is a server under measurement.
type contender struct{ name, addr string }

func (c *cluster) serve(name string, handler http.Handler) (contender, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return contender{}, err
	}
	server := &http.Server{Handler: handler}
	c.closers = append(c.closers, server.Close)
	go func() { _ = server.Serve(listener) }() // a client reports a server that has gone
	return contender{name, listener.Addr().String()}, nil
}

// walWritten runs work and returns how many bytes the server logged meanwhile.
func (c *cluster) walWritten(ctx context.Context, work func() error) (int64, error) {
	const position = `SELECT (pg_current_wal_insert_lsn() - '0/0')::bigint`
	var before, after int64
	err := errors.Join(c.admin.GetContext(ctx, &before, position), work(), c.admin.GetContext(ctx, &after, position))
	return after - before, err
}
