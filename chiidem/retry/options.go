package retry

import (
	"fmt"
	"regexp"
	"time"
)

// Option changes a default of [New].
type Option func(*config) error

type config struct {
	header, replayHeader string
	attempts             int
	backoff, maxWait     time.Duration
	readAhead            int64
}

func mustConfigure(options []Option) config {
	c := config{
		header: "Idempotency-Key", replayHeader: "Idempotency-Replayed",
		attempts: 5, backoff: 250 * time.Millisecond, maxWait: time.Minute, readAhead: 8 << 20,
	}
	for i, option := range options {
		if option == nil {
			panic(fmt.Sprintf("retry: option %d is nil", i+1))
		}
		if err := option(&c); err != nil {
			panic("retry: " + err.Error())
		}
	}
	return c
}

// WithAttempts sets how many times a request is tried at most, the first time
// included. The default is 5.
func WithAttempts(n int) Option {
	return func(c *config) error {
		c.attempts = n
		return require(n > 0, "WithAttempts(%d): it must be at least 1", n)
	}
}

// WithBackoff sets the first wait when the server names none. It doubles with
// each attempt, and up to half is taken off at random. The default is 250 ms.
func WithBackoff(first time.Duration) Option {
	return func(c *config) error {
		c.backoff = first
		return require(first > 0, "WithBackoff(%v): it must be positive", first)
	}
}

// WithMaxWait sets the longest wait between two attempts. A response whose
// Retry-After asks for more goes to the caller. The default is one minute.
func WithMaxWait(d time.Duration) Option {
	return func(c *config) error {
		c.maxWait = d
		return require(d > 0, "WithMaxWait(%v): it must be positive", d)
	}
}

// WithHeader names the header that carries the key. The default is
// Idempotency-Key.
func WithHeader(name string) Option {
	return func(c *config) error {
		c.header = name
		return require(headerName.MatchString(name), "WithHeader(%q): it must be a header name", name)
	}
}

// WithReplayHeader names the header that marks a replay with "true". The default
// is Idempotency-Replayed. Stripe's Idempotent-Replayed always counts.
func WithReplayHeader(name string) Option {
	return func(c *config) error {
		c.replayHeader = name
		return require(headerName.MatchString(name), "WithReplayHeader(%q): it must be a header name", name)
	}
}

// WithReadAhead sets how much of a keyed request's response is read before the
// caller gets it, so that a body that is cut off can be asked for again. Zero
// streams every response; text/event-stream and application/x-ndjson always
// stream. The default is 8 MiB, the most that the middleware stores by default.
func WithReadAhead(bytes int64) Option {
	return func(c *config) error {
		c.readAhead = bytes
		return require(bytes >= 0, "WithReadAhead(%d): it must not be negative", bytes)
	}
}

var headerName = regexp.MustCompile("^[0-9A-Za-z!#$%&'*+.^_`|~-]+$")

func require(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}
