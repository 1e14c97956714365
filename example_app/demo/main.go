// Command demo tells the ledger's story in the terminal. It runs the example
// shop on a throwaway PostgreSQL, and prints what the shop really answers.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net/http/httptest"
	"os"
	"os/signal"
	"syscall"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/example_app/internal/shop"
	"github.com/chiidem/idempotency/ledger/localpg"
)

func main() {
	stay := flag.Bool("stay", false, "keep the shop running afterwards, to see the receipts in a browser")
	flag.Parse()
	slog.SetLogLoggerLevel(slog.LevelError) // the story has its own words for the timeout
	if err := run(*stay); err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

func run(stay bool) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	pg, err := localpg.Start(ctx, "")
	if err != nil {
		return err
	}
	defer pg.Close()
	return perform(ctx, os.Stdout, pg.DSN(), stay)
}

// perform opens a shop on an empty database and tells the story to out.
func perform(ctx context.Context, out io.Writer, dsn string, stay bool) (err error) {
	s, err := shop.Open(ctx, dsn)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	server := httptest.NewServer(s.Routes())
	defer server.Close()
	db, err := sqlx.Open("postgres", dsn)
	if err != nil {
		return err
	}
	defer db.Close()

	if err := (&story{out: out, shop: newClient(server.URL), db: db}).tell(ctx); err != nil {
		return err
	}
	if !stay {
		fmt.Fprintln(out, "\nTo see these receipts in a browser: make demo ARGS=-stay")
		return nil
	}
	fmt.Fprintf(out, "\nThe receipts are at %s until you press Ctrl-C.\n", server.URL)
	<-ctx.Done()
	return nil
}
