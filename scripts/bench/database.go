package main

import (
	"context"
	"crypto/rand"
	"strings"

	"github.com/chiidem/idempotency/migrations"
	"github.com/chiidem/idempotency/scripts/internal/faultproxy"
)

// site is how a contender reaches its database.
type site struct {
	driver string
	place  place
	sealed bool // under WithEncryption
}

type place int

const (
	near    place = iota // on the private server's socket
	far                  // behind a proxy that adds farDelay
	counted              // behind a proxy that only counts
	citus                // a schema on the cluster that -citus names
)

// database is one contender's own.
type database struct {
	dsn   string
	proxy *faultproxy.Proxy // nil when there is none
}

// create makes a database with the tables of every contender.
func (c *cluster) create(ctx context.Context, name string, at place) (database, error) {
	admin, dsn := c.admin, c.dsn+" dbname="+name
	create, drop := "CREATE DATABASE "+name, "DROP DATABASE "+name+" WITH (FORCE)"
	if at == citus { // one database, which is not ours alone
		var err error
		if admin, err = c.connect(libpq, c.coordinator); err != nil {
			return database{}, err
		}
		name = "chiidem_bench_" + strings.ToLower(rand.Text())
		dsn, create, drop = c.coordinator+" search_path="+name, "CREATE SCHEMA "+name, "DROP SCHEMA "+name+" CASCADE"
	}
	if _, err := admin.ExecContext(ctx, create); err != nil {
		return database{}, err
	}
	c.closers = append(c.closers, func() error {
		_, err := admin.Exec(drop)
		return err
	})
	if err := c.scoped(func() error { return c.createTables(ctx, dsn, at) }); err != nil {
		return database{}, err
	}
	return c.reach(dsn, at)
}

func (c *cluster) createTables(ctx context.Context, dsn string, at place) error {
	db, err := c.connect(libpq, dsn)
	if err != nil {
		return err
	}
	if err := migrations.Up(ctx, db.DB); err != nil {
		return err
	}
	if _, err := db.ExecContext(ctx, ordersTable+";"+baselineTable); err != nil || at != citus {
		return err
	}
	if err := migrations.Distribute(ctx, db.DB); err != nil {
		return err
	}
	_, err = db.ExecContext(ctx, `SELECT create_distributed_table('idempotency_keys', 'tenant', colocate_with => 'chiidem_requests')`)
	return err
}
