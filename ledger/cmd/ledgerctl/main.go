// Ledgerctl is the operator's command: it migrates the ledger's schema, tells
// what became of a key, exports receipts and settles unknown outcomes.
//
//	export DATABASE_URL=postgres://app@db/shop
//	ledgerctl show --tenant acme refund:SO-10884
//	ledgerctl receipts --tenant acme --since 24h --format csv > receipts.csv
//
// "ledgerctl help" lists the commands. The exit status is 0 for success, 1 for
// a failure and 2 for a command line that was refused before anything was done.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/chiidem/idempotency/ledger"
)

const (
	exitFailure = 1
	exitUsage   = 2
	exitSignal  = 128 // plus the signal's number

	// grace bounds the wait after a signal: the driver cannot cancel a call on a
	// stalled connection.
	grace = 3 * time.Second
)

// environment is all that a run takes from its process.
type environment struct {
	databaseURL    string
	stdin          io.Reader
	stdout, stderr io.Writer
	// watched says that stderr is a terminal, and toFile that stdout is a file.
	watched, toFile bool
}

// SIGPIPE is left alone, so that a closed pipe ends the process in silence.
func main() {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	ctx, cancel := context.WithCancel(context.Background())
	status := make(chan int, 1)
	go func() {
		status <- run(ctx, os.Args[1:], environment{
			databaseURL: os.Getenv("DATABASE_URL"),
			stdin:       os.Stdin,
			stdout:      os.Stdout,
			stderr:      os.Stderr,
			watched:     is(os.Stderr, fs.ModeDevice|fs.ModeCharDevice) && os.Getenv("TERM") != "dumb",
			toFile:      is(os.Stdout, 0),
		})
	}()

	select {
	case code := <-status:
		os.Exit(code)
	case received := <-signals:
		signal.Stop(signals) // a second one ends the process at once
		cancel()
		select {
		case <-status:
		case <-time.After(grace):
		}
		dieOf(received.(syscall.Signal))
	}
}

func is(file *os.File, kind fs.FileMode) bool {
	info, err := file.Stat()
	return err == nil && info.Mode().Type() == kind
}

// dieOf ends the process by the signal itself, without which a shell would go
// on with its loop.
func dieOf(sig syscall.Signal) {
	if self, err := os.FindProcess(os.Getpid()); err == nil && self.Signal(sig) == nil {
		time.Sleep(time.Second) // delivery is not immediate
	}
	os.Exit(exitSignal + int(sig))
}

// run carries out one command line and returns the exit status.
func run(ctx context.Context, args []string, env environment) int {
	j := &job{environment: env}
	err := j.parse(args)
	if err == nil {
		err = j.execute(ctx)
	}
	if err == nil {
		return 0
	}

	message, status := inert(hidePasswords(err.Error())), exitFailure
	if _, misuse := errors.AsType[usageError](err); misuse || errors.Is(err, ledger.ErrInvalid) {
		message, status = fmt.Sprintf("%s\nSee '%s --help'.", message, j.command.line()), exitUsage
	} else if ctx.Err() != nil {
		message = "interrupted"
	}
	fmt.Fprintln(env.stderr, "ledgerctl:", message)
	if ctx.Err() != nil {
		j.sockets.drain(grace)
	}
	return status
}

// usageError is a command line that is refused.
type usageError string

func (e usageError) Error() string { return string(e) }

func usagef(format string, args ...any) error {
	return usageError(fmt.Sprintf(format, args...))
}
