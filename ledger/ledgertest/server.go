package ledgertest

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/lib/pq"

	"github.com/chiidem/idempotency/ledger/localpg"
	"github.com/chiidem/idempotency/migrations"
)

// A server is where the tests' databases are made.
type server struct {
	dsn   string
	citus bool // a Citus cluster is one database, so tests get schemas
}

var driver = cmp.Or(os.Getenv("TEST_DATABASE_DRIVER"), "postgres")

var sharedServer = sync.OnceValues(func() (server, error) {
	if !slices.Contains(sql.Drivers(), driver) {
		return server{}, fmt.Errorf("TEST_DATABASE_DRIVER: the driver %q is not registered, only %q: import its package in a test file", driver, sql.Drivers())
	}
	ctx := context.Background()
	dsn := os.Getenv("TEST_DATABASE_URL")
	if dsn == "" {
		return privateServer(ctx)
	}
	srv, err := namedServer(ctx, dsn)
	if err != nil {
		return server{}, fmt.Errorf("TEST_DATABASE_URL: %w", err)
	}
	return srv, nil
})

// privateServer is never closed: localpg cleans up when the process ends.
func privateServer(ctx context.Context) (server, error) {
	pg, err := localpg.Start(ctx, "")
	if err != nil {
		return server{}, err
	}
	srv := server{dsn: pg.DSN()}
	if err := srv.exec(ctx, `ALTER SYSTEM SET fsync = off`, `SELECT pg_reload_conf()`); err != nil {
		return server{}, err
	}
	// Every new database is a copy of template1. A shared server's is not ours
	// to change, so there each database is migrated from nothing.
	return srv, use(ctx, srv.dsn+" dbname=template1", migrations.Up)
}

func namedServer(ctx context.Context, dsn string) (server, error) {
	if strings.HasPrefix(dsn, "postgres://") || strings.HasPrefix(dsn, "postgresql://") {
		var err error
		if dsn, err = pq.ParseURL(dsn); err != nil { //nolint:staticcheck // Nothing else gives the key=value form.
			return server{}, errors.New("not a valid URL") // the parser's error would show the password
		}
	}
	srv := server{dsn: dsn}
	err := use(ctx, dsn, func(ctx context.Context, db *sql.DB) error {
		// Not a Query, which pgx would prepare under a name that a pooler loses.
		result, err := db.ExecContext(ctx, `SELECT FROM pg_extension WHERE extname = 'citus'`)
		if err != nil {
			return err
		}
		found, err := result.RowsAffected()
		srv.citus = found > 0
		return err
	})
	return srv, err
}

// create returns the new database's DSN. Of two equal keys the later one counts.
func (s server) create(ctx context.Context, name string) (string, error) {
	if !s.citus {
		dsn := s.dsn + " dbname=" + name
		if err := s.exec(ctx, `CREATE DATABASE `+name); err != nil {
			return "", err
		}
		return dsn, use(ctx, dsn, migrations.Up)
	}
	dsn := s.dsn + " search_path=" + name
	if err := s.exec(ctx, `CREATE SCHEMA `+name); err != nil {
		return "", err
	}
	if err := use(ctx, dsn, migrations.Up); err != nil {
		return "", err
	}
	return dsn, use(ctx, dsn+" citus.shard_count=4", migrations.Distribute)
}

func (s server) drop(ctx context.Context, name string) error {
	if s.citus {
		return s.exec(ctx, `DROP SCHEMA IF EXISTS `+name+` CASCADE`)
	}
	return s.exec(ctx, `DROP DATABASE IF EXISTS `+name+` WITH (FORCE)`)
}

// exec sends each statement alone, since some refuse to share a transaction.
func (s server) exec(ctx context.Context, statements ...string) error {
	return use(ctx, s.dsn, func(ctx context.Context, db *sql.DB) error {
		for _, statement := range statements {
			if _, err := db.ExecContext(ctx, statement); err != nil {
				return err
			}
		}
		return nil
	})
}

// use keeps no connection after fn, so that tests that look for leaks find none of ours.
func use(ctx context.Context, dsn string, fn func(context.Context, *sql.DB) error) error {
	db, err := sql.Open(driver, dsn)
	if err != nil {
		return err
	}
	return errors.Join(fn(ctx, db), db.Close())
}
