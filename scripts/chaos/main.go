// Command chaos runs several server processes on one PostgreSQL under a seeded
// schedule of faults, while clients retry. Then it checks what the clients were
// told against the effects and the ledger, and exits with 1 on any violation.
//
// It starts a private PostgreSQL. With TEST_DATABASE_URL it uses a throwaway
// database on that server instead, and does not crash the server.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

// config describes a run, which lasts until both ops and faults are reached.
type config struct {
	seed             uint64
	ops, faults      int
	servers, clients int
	limit            time.Duration
	// patience is how long the system gets to recover once the faults stop.
	patience time.Duration

	program string // serves as the app
	// release, when set, is the program that makes the schema and that all
	// servers start as. Half of them are upgraded under load.
	release string

	modes []testapp.Mode
	decks [][]fault
	// nesting has some actions propose another.
	nesting bool
	// effectPanics and reconcilerPanics are dealt to some operations.
	effectPanics, reconcilerPanics []testapp.Failure
	// observerPanics and loggerPanics are n for a panic on every nth call.
	observerPanics, loggerPanics int64
}

func defaults() config {
	return config{
		ops: 100_000, faults: 200, servers: 3, clients: 48, limit: 30 * time.Minute, patience: 2 * time.Minute,
		modes: []testapp.Mode{
			testapp.Transaction, testapp.Transaction, testapp.Apply, testapp.Joined,
			testapp.Reconcile, testapp.Repeat, testapp.Resolve, testapp.Slow, testapp.Planned,
		},
		decks: [][]fault{processFaults, databaseFaults}, nesting: true,
		effectPanics: testapp.Panics, reconcilerPanics: testapp.Panics, observerPanics: 101, loggerPanics: 103,
	}
}

func main() {
	testapp.ServeIfChild()
	c := defaults()
	flag.Uint64Var(&c.seed, "seed", 0, "chooses the operations and the faults; 0 for a random one")
	flag.IntVar(&c.ops, "ops", c.ops, "the least number of operations")
	flag.IntVar(&c.faults, "faults", c.faults, "the least number of faults")
	flag.IntVar(&c.servers, "servers", c.servers, "server processes")
	flag.IntVar(&c.clients, "clients", c.clients, "clients at work at once")
	flag.DurationVar(&c.limit, "limit", c.limit, "the run fails if it takes longer")
	flag.Parse()
	if err := c.check(flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "chaos:", err)
		os.Exit(2)
	}
	if err := runAndPrint(c); err != nil {
		fmt.Fprintln(os.Stderr, "chaos:", err)
		os.Exit(1)
	}
}

func (c *config) check(args []string) error {
	switch {
	case len(args) > 0:
		return fmt.Errorf("unexpected argument %q", args[0])
	case c.ops < 1, c.faults < 1, c.clients < 1, c.limit <= 0:
		return errors.New("-ops, -faults, -clients and -limit must be above zero")
	case c.servers < 2 || c.servers > 16:
		return errors.New("-servers must be 2 to 16")
	}
	return nil
}

func runAndPrint(c config) (err error) {
	if c.seed == 0 {
		c.seed = 1 + rand.Uint64N(1e9)
	}
	if c.program, err = os.Executable(); err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	r, err := run(ctx, c, os.Stdout)
	if err != nil {
		return err
	}
	if r.print(os.Stdout); len(r.violations) > 0 {
		return fmt.Errorf("seed %d broke a guarantee", c.seed)
	}
	return nil
}
