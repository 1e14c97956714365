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
	serveIfChild()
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

// perform tells the story to out, on an empty database.
func perform(ctx context.Context, out io.Writer, dsn string, stay bool) error {
	db, err := sqlx.Open("postgres", dsn)
	if err != nil {
		return err
	}
	defer db.Close()
	s := &story{out: out, db: db}
	if err := s.withShop(ctx, dsn, s.tell); err != nil {
		return err
	}
	order, err := s.crash(ctx, dsn)
	if err != nil {
		return err
	}
	return s.withShop(ctx, dsn, func(ctx context.Context) error {
		if err := s.aftermath(ctx, order); err != nil {
			return err
		}
		if !stay {
			fmt.Fprintln(out, "\nTo see these receipts in a browser: make demo ARGS=-stay")
			return nil
		}
		fmt.Fprintf(out, "\nThe receipts are at %s until you press Ctrl-C.\n", s.shop.url)
		<-ctx.Done()
		return nil
	})
}

// withShop has a shop open for the length of part.
func (s *story) withShop(ctx context.Context, dsn string, part func(context.Context) error) (err error) {
	opened, err := shop.Open(ctx, dsn)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, opened.Close()) }()
	server := httptest.NewServer(opened.Routes())
	defer server.Close()
	s.shop = newClient(server.URL)
	return part(ctx)
}
