package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/jmoiron/sqlx"
	"github.com/lib/pq"
)

const malformed = "the DSN is neither a postgres:// URL nor key=value pairs; " +
	"percent-encode a password in a URL, and put single quotes round one in a pair"

var (
	// A bare / ? or # in a password ends the authority early, so that pieces of
	// the password become the host and the database, which errors then name.
	cutPassword = regexp.MustCompile(`(?s)^postgres(ql)?://[^/?#]*:[^/?#]*[/?#].*@`)
	settingName = regexp.MustCompile(`^[\w.]+$`)
	// Nothing tells where a misplaced password ends, so the rest goes with it.
	password = regexp.MustCompile(`(?is)(postgres\w*:/*[^\s:/]*:|password\s*=).+`)
)

// hidePasswords mends a message that quotes a DSN given in the wrong place.
func hidePasswords(message string) string { return password.ReplaceAllString(message, "$1***") }

func parseDSN(dsn string) (pq.Config, error) {
	if dsn = strings.TrimSpace(dsn); dsn == "" {
		return pq.Config{}, usagef("no database: set DATABASE_URL or give --dsn")
	}
	if cutPassword.MatchString(dsn) {
		return pq.Config{}, usagef("the DSN has an @ after its host: percent-encode any / ? # or @ in its values")
	}
	config, err := pq.NewConfig(dsn)
	switch {
	case err == nil:
	case strings.HasPrefix(err.Error(), "pq: "): // about one setting; the others quote the DSN
		return pq.Config{}, usageError(err.Error())
	default:
		return pq.Config{}, usageError(malformed)
	}
	// A URL with a mistyped scheme parses as one long setting name.
	for name := range config.Runtime {
		if !settingName.MatchString(name) {
			return pq.Config{}, usageError(malformed)
		}
	}
	return config, nil
}

// dial waits for the database to answer. Any pool that it returns, even beside
// an error, is the caller's to close.
func dial(ctx context.Context, dialer pq.Dialer, dsn string, timeout time.Duration) (*sqlx.DB, error) {
	config, err := parseDSN(dsn)
	if err != nil {
		return nil, err
	}
	if config.FallbackApplicationName == "" {
		config.FallbackApplicationName = "ledgerctl"
	}
	connector, err := pq.NewConnectorConfig(config)
	if err != nil {
		return nil, err
	}
	connector.Dialer(dialer)
	db := sqlx.NewDb(sql.OpenDB(connector), "postgres")
	db.SetMaxOpenConns(4)

	// The driver does not watch the context during its handshake.
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("no answer within %v", timeout))
	defer cancel()
	answered := make(chan error, 1)
	go func() { answered <- db.PingContext(ctx) }()
	select {
	case err = <-answered:
	case <-ctx.Done():
		err = context.Cause(ctx)
	}
	if errors.Is(err, pq.ErrSSLNotSupported) {
		err = fmt.Errorf("%w; to go without, add sslmode=disable to the DSN", err)
	}
	if err != nil {
		return db, fmt.Errorf("connect: %w", err)
	}
	return db, nil
}
