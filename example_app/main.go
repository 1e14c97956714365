// Command example_app serves a small shop that uses both layers of chiidem.
// Start reading at internal/shop/routes.go; openapi.json describes the API.
//
//	ADDR          where to listen; 127.0.0.1:8080 by default
//	DATABASE_URL  the database; by default a private PostgreSQL is started
//	DATA_DIR      where the private one keeps its data; .data by default
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/chiidem/idempotency/example_app/internal/shop"
	"github.com/chiidem/idempotency/ledger/localpg"
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "example_app:", err)
		os.Exit(1)
	}
}

func run() (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	listener, err := net.Listen("tcp", cmp.Or(os.Getenv("ADDR"), "127.0.0.1:8080"))
	if err != nil {
		return fmt.Errorf("%w (ADDR chooses another address)", err)
	}
	defer listener.Close()

	dsn := os.Getenv("DATABASE_URL")
	if dsn == "" {
		pg, err := localpg.Start(ctx, cmp.Or(os.Getenv("DATA_DIR"), ".data"))
		if err != nil {
			return err
		}
		defer pg.Close()
		dsn = pg.DSN()
		slog.Info("started a private PostgreSQL", "dsn", dsn)
	}

	s, err := shop.Open(ctx, dsn)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()

	server := &http.Server{Handler: s.Routes(), ReadHeaderTimeout: 10 * time.Second}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	slog.Info("listening on http://" + listener.Addr().String())
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}

	// Handlers finish first; then the ledger shuts down, and the database closes.
	stop() // a second signal ends the process at once
	slog.Info("shutting down")
	grace, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	return server.Shutdown(grace)
}
