package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger/ledgertest"
	"github.com/chiidem/idempotency/ledger/localpg"
	"github.com/chiidem/idempotency/migrations"
)

// database is a PostgreSQL database.
type database struct {
	dsn, about string
	close      func() error

	// Set when the server is our own, and so may be crashed:
	server *localpg.Server
	dir    string
}

// openDatabase returns a migrated database, or an empty one, which is always private.
func openDatabase(ctx context.Context, empty bool) (*database, error) {
	if os.Getenv("TEST_DATABASE_URL") != "" && !empty {
		return borrowDatabase()
	}
	dir, err := os.MkdirTemp("", "chiidem-chaos-")
	if err != nil {
		return nil, err
	}
	d := &database{dir: dir}
	d.close = func() (err error) {
		if d.server != nil {
			err = d.server.Close()
		}
		return errors.Join(err, os.RemoveAll(dir))
	}
	if err = d.start(ctx); err == nil {
		err = d.prepare(ctx, empty)
	}
	if err != nil {
		return nil, errors.Join(err, d.close())
	}
	return d, nil
}

func (d *database) start(ctx context.Context) (err error) {
	if d.server, err = localpg.Start(ctx, d.dir); err == nil {
		d.dsn = d.server.DSN()
	}
	return err
}

func (d *database) prepare(ctx context.Context, empty bool) error {
	db, err := sqlx.Open("postgres", d.dsn)
	if err != nil {
		return err
	}
	defer db.Close()
	if err := db.GetContext(ctx, &d.about, `SELECT 'a private PostgreSQL ' || current_setting('server_version')`); err != nil || empty {
		return err
	}
	return migrations.Up(ctx, db.DB)
}

// crash kills our own server and starts it again, which replays its log.
func (d *database) crash(ctx context.Context) error {
	pidFile, err := os.ReadFile(d.dir + "/postgres/data/postmaster.pid")
	if err != nil {
		return err
	}
	first, _, _ := strings.Cut(string(pidFile), "\n")
	pid, err := strconv.Atoi(first)
	if err != nil || pid <= 1 {
		return fmt.Errorf("postmaster.pid starts with %q", first)
	}
	if err := syscall.Kill(pid, syscall.SIGKILL); err != nil {
		return err
	}
	if d.server.Close() == nil {
		return errors.New("the server stopped cleanly instead of crashing")
	}
	return d.start(ctx)
}

// borrowDatabase has ledgertest make the database, since it knows how to do so
// behind a pooler and on Citus.
func borrowDatabase() (*database, error) {
	var loan loan
	d := &database{
		about: "the server in TEST_DATABASE_URL, which is not ours and so is never crashed",
		close: loan.end,
	}
	var made sync.WaitGroup
	made.Go(func() { d.dsn = ledgertest.DSN(&loan) })
	made.Wait()
	if loan.err != nil {
		return nil, loan.end()
	}
	return d, nil
}

// loan is as much of a test as ledgertest.DSN needs.
type loan struct {
	testing.TB
	cleanups []func()
	err      error
}

func (l *loan) Helper()          {}
func (l *loan) Cleanup(f func()) { l.cleanups = append(l.cleanups, f) }

func (l *loan) Errorf(format string, args ...any) {
	l.err = errors.Join(l.err, fmt.Errorf(format, args...))
}

func (l *loan) Fatalf(format string, args ...any) {
	l.Errorf(format, args...)
	runtime.Goexit()
}

func (l *loan) end() error {
	for _, cleanup := range slices.Backward(l.cleanups) {
		cleanup()
	}
	return l.err
}
