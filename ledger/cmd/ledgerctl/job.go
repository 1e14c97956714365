package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

// job is one run of a command.
type job struct {
	environment
	command command
	flags   flags
	key     string
	format  format
	timeout time.Duration

	// out keeps its first error for the Flush that ends the job.
	out      *bufio.Writer
	progress progress
	sockets  sockets
	db       *sqlx.DB
	ledger   *ledger.Ledger
	erased   map[string]int // rows, by table
}

func (j *job) parse(args []string) error {
	given, words, err := parseFlags(args)
	wantsHelp := given.has("help") || given.has("h")
	if len(words) > 0 && words[0] == "help" {
		wantsHelp, words = true, words[1:]
	}
	if wantsHelp && len(words) == 1 && slices.Contains([]string{"migrate", "plan"}, words[0]) {
		words = nil // the overview describes the group
	}
	if len(words) > 0 {
		var unknown error
		j.command, words, unknown = findCommand(words)
		err = cmp.Or(err, unknown)
	}
	switch {
	case err != nil:
		return err
	case wantsHelp:
		j.command = saying(j.command.help())
		return nil
	case given.has("version"):
		j.command = saying(version())
		return nil
	case j.command.name == "":
		return usagef("a command is needed, such as show or receipts")
	}
	if err := j.command.check(given, words); err != nil {
		return err
	}
	j.flags, j.key = given, strings.Join(words, "")
	if j.format, err = parseFormat(given["format"]); err != nil {
		return err
	}
	j.timeout, err = given.duration("timeout", 30*time.Second)
	return err
}

func (j *job) execute(ctx context.Context) error {
	j.out = bufio.NewWriterSize(j, 64<<10)
	err := j.command.run(ctx, j)
	j.progress.stop()
	err = cmp.Or(err, j.out.Flush())
	if j.ledger != nil && j.progress.rows.Load() == 0 && !j.flags.has("follow") && !errors.Is(err, ledger.ErrUnavailable) {
		j.noteUnknownTenant(ctx)
	}
	if j.ledger != nil {
		err = cmp.Or(err, j.ledger.Close())
	}
	if j.db != nil {
		_ = j.db.Close() // nothing is left to lose
	}
	return err
}

// Write is standard output. Unless that is a file, the terminal now belongs to
// the output or to its pager, and the progress line gives way.
func (j *job) Write(p []byte) (int, error) {
	if !j.toFile {
		j.progress.stop()
	}
	return j.stdout.Write(p)
}

// connect comes after a command has checked its flags and read its input.
func (j *job) connect(ctx context.Context) (err error) {
	if j.watched {
		j.progress.start(j.stderr, j.command.doing)
	}
	j.db, err = dial(ctx, &j.sockets, cmp.Or(j.flags["dsn"], j.databaseURL), j.timeout)
	return err
}

// open connects and opens a ledger that does nothing unasked.
func (j *job) open(ctx context.Context) (err error) {
	if err := j.connect(ctx); err != nil {
		return err
	}
	j.erased = map[string]int{}
	j.ledger, err = ledger.Open(ctx, j.db,
		ledger.WithSweepInterval(0),
		ledger.WithTimeout(j.timeout),
		ledger.WithLogger(slog.New(slog.DiscardHandler)), // every fault also comes back as an error
		ledger.WithObserver(func(_ context.Context, e ledger.Event) {
			if e.Kind == ledger.EventErase {
				j.erased[e.Name] += e.Count
			}
			if e.Kind == ledger.EventSweep || e.Kind == ledger.EventErase {
				j.progress.add(e.Count)
			}
		}))
	return err
}
