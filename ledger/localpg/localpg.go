// Package localpg starts a private PostgreSQL from the machine's own binaries,
// so that a program or a test runs on the real thing with nothing to set up.
//
// The server listens on a Unix socket in a private folder and on no TCP port.
// It stops when the program ends, however that happens. Under root, which
// PostgreSQL refuses to run as, it runs as the user postgres or else nobody.
// Binaries out of that user's reach are copied; conda's builds do not run from
// a copy, so keep those outside root's home.
//
// The binaries are those in the folder that CHIIDEM_PG_BIN names. Without it
// they are looked for on PATH, in Debian's and Homebrew's folders, and in
// .cache/postgres/bin beside the nearest go.mod.
package localpg

import (
	"context"
	"fmt"
)

// A Server is a running PostgreSQL.
type Server struct {
	dsn  string
	stop func() error
}

// Start starts a server and returns once it accepts connections. The context
// bounds the start, not the server's life.
//
// The data and the log are kept in dir, which is created if need be and serves
// one server at a time. With dir "" they are temporary, and go when the server stops.
// The server has PostgreSQL's durable defaults, UTF-8 and room for 300 connections.
func Start(ctx context.Context, dir string) (*Server, error) {
	s, err := start(ctx, dir)
	if err != nil {
		return nil, fmt.Errorf("start local PostgreSQL: %w", err)
	}
	return s, nil
}

// DSN returns the superuser's connection string, in key=value form. It differs
// from one start to the next.
func (s *Server) DSN() string { return s.dsn }

// Close ends every connection, stops the server and waits until it is gone. It
// reports a server that had died by itself. Calling it again is harmless.
func (s *Server) Close() error { return s.stop() }
