// Package ledgertest gives each test a migrated, throwaway PostgreSQL database.
//
//	func TestRefund(t *testing.T) {
//		t.Parallel()
//		led, db := ledgertest.New(t)
//		...
//	}
//
// It needs no TestMain and is safe in parallel tests. By default the databases
// are on a private server from package localpg, which starts on first use and
// ends with the test process.
//
// TEST_DATABASE_URL, as a URL or in key=value form, names a server to use
// instead; its user must be allowed to create databases. It may be a PgBouncer
// with a wildcard database entry, or a Citus coordinator, where each test gets
// a schema of distributed tables. DATABASE_URL is never read.
//
// TEST_DATABASE_DRIVER names the database/sql driver, "postgres" (lib/pq) by
// default. The tests must import any other themselves, such as "pgx":
//
//	import _ "github.com/jackc/pgx/v5/stdlib"
package ledgertest

import (
	"context"
	"crypto/rand"
	"strings"
	"testing"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

const poolSize = 16

// DSN returns the connection string of a new, migrated database that is dropped
// when the test ends. It is in key=value form, so settings can be appended.
func DSN(t testing.TB) string {
	t.Helper()
	srv, err := sharedServer()
	if err != nil {
		t.Fatalf("ledgertest: %v", err)
	}
	// Not t.Context: an interrupted CREATE may still succeed, and clean-ups run after it ends.
	ctx := context.Background()
	name := "chiidem_test_" + strings.ToLower(rand.Text())
	t.Cleanup(func() {
		if err := srv.drop(ctx, name); err != nil {
			t.Errorf("ledgertest: drop %s: %v", name, err)
		}
	})
	dsn, err := srv.create(ctx, name)
	if err != nil {
		t.Fatalf("ledgertest: create %s: %v", name, err)
	}
	return dsn
}

// DB returns a pool of 16 connections to a database from [DSN]. It is closed
// when the test ends.
func DB(t testing.TB) *sqlx.DB {
	t.Helper()
	db, err := sqlx.Open(driver, DSN(t))
	if err != nil {
		t.Fatalf("ledgertest: %v", err)
	}
	db.SetMaxOpenConns(poolSize)
	db.SetMaxIdleConns(poolSize)
	t.Cleanup(func() { _ = db.Close() }) // the database is about to be dropped
	return db
}

// New returns a ledger on a database from [DB], and that database. Both are
// closed when the test ends.
func New(t testing.TB, options ...ledger.Option) (*ledger.Ledger, *sqlx.DB) {
	t.Helper()
	db := DB(t)
	led, err := ledger.Open(context.Background(), db, options...)
	if err != nil {
		t.Fatalf("ledgertest: %v", err)
	}
	t.Cleanup(func() {
		// Only logged: a test may well end with the database broken on purpose.
		if err := led.Close(); err != nil {
			t.Logf("ledgertest: %v", err)
		}
	})
	return led, db
}
