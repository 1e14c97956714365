package retry

import (
	"fmt"
	"regexp"
	"time"
)

// Option changes a default of [New].
type Option func(*Transport) error

// WithAttempts sets how often a request is sent at most, the first time
// included. The default is 5.
func WithAttempts(n int) Option {
	return func(t *Transport) error {
		t.attempts = n
		return require(n > 0, "WithAttempts(%d): it must be at least 1", n)
	}
}

// WithBackoff sets the first wait when the server names none. It doubles with
// each attempt, and up to half is taken off at random. The default is 250 ms.
func WithBackoff(first time.Duration) Option {
	return func(t *Transport) error {
		t.backoff = first
		return require(first > 0, "WithBackoff(%v): it must be positive", first)
	}
}

// WithMaxWait sets the longest wait between two attempts. A response whose
// Retry-After asks for more goes to the caller. The default is one minute.
func WithMaxWait(d time.Duration) Option {
	return func(t *Transport) error {
		t.maxWait = d
		return require(d > 0, "WithMaxWait(%v): it must be positive", d)
	}
}

// WithHeader names the header that carries the key. The default is
// Idempotency-Key.
func WithHeader(name string) Option {
	return func(t *Transport) error {
		t.header = name
		return require(headerName.MatchString(name), "WithHeader(%q): it must be a header name", name)
	}
}

// WithReplayHeader names the header that marks a replay with "true". The default
// is Idempotency-Replayed. Stripe's Idempotent-Replayed always counts.
func WithReplayHeader(name string) Option {
	return func(t *Transport) error {
		t.replayHeader = name
		return require(headerName.MatchString(name), "WithReplayHeader(%q): it must be a header name", name)
	}
}

// WithReadAhead sets how much of a keyed request's response is read before the
// caller gets it, so that a body that is cut off can be asked for again. Zero
// streams every response; text/event-stream and application/x-ndjson always
// stream. The default is 8 MiB, the most that the middleware stores by default.
func WithReadAhead(bytes int64) Option {
	return func(t *Transport) error {
		t.readAhead = bytes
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
