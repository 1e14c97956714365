package ledger

import (
	"context"
	"log/slog"
	"time"

	"github.com/chiidem/idempotency/ledger/internal/seal"
)

// Option changes a default of [Open], which refuses one that makes no sense.
type Option func(*config) error

type config struct {
	lease, lockWait, timeout, sweepEvery time.Duration

	planConcurrency, planAttempts int
	planBackoff                   time.Duration

	logger    *slog.Logger
	observers []func(context.Context, Event)
	keys      seal.Keys // nil without encryption
}

func defaults() config {
	return config{
		lease:      30 * time.Second,
		lockWait:   2 * time.Second,
		timeout:    5 * time.Second,
		sweepEvery: 10 * time.Second,

		planConcurrency: 64,
		planAttempts:    20,
		planBackoff:     500 * time.Millisecond,
	}
}

// WithLease sets how long a claim, a Call or a plan outlives an owner that has
// stopped renewing it. A live owner renews after a third of it. The default is 30 s.
func WithLease(d time.Duration) Option {
	return func(c *config) error {
		c.lease = d
		return atLeast("WithLease", d, time.Millisecond)
	}
}

// WithLockWait sets how long an action waits for its entity before
// [ErrEntityLocked]. Zero does not wait. The default is 2 s.
func WithLockWait(d time.Duration) Option {
	return func(c *config) error {
		c.lockWait = d
		return atLeast("WithLockWait", d, 0)
	}
}

// WithTimeout sets how long the ledger waits for a connection or an answer
// before [ErrUnavailable]. It does not bound an effect. The default is 5 s.
// A connection that misses it is closed, so leave a new one time to warm up.
func WithTimeout(d time.Duration) Option {
	return func(c *config) error {
		c.timeout = d
		return atLeast("WithTimeout", d, time.Millisecond)
	}
}

// WithSweepInterval sets the pause between background runs of [Ledger.Sweep].
// Zero turns them off. The default is 10 s.
func WithSweepInterval(d time.Duration) Option {
	return func(c *config) error {
		c.sweepEvery = d
		return atLeast("WithSweepInterval", d, 0)
	}
}

// WithPlanConcurrency sets how many plans each [Ledger.Execute] runs at once, up
// to 10,000. One tenant gets three quarters of them at most, and Apply steps half
// of the pool's connections. The default is 64.
func WithPlanConcurrency(n int) Option {
	return func(c *config) error {
		if c.planConcurrency = n; n < 1 || n > 10_000 {
			return invalid("WithPlanConcurrency needs 1 to 10000, not %d", n)
		}
		return nil
	}
}

// WithPlanRetries sets how many attempts at a step may fail before its plan is
// stuck, and the pause after the first, which doubles up to 5 minutes. The
// defaults, 20 and 500 ms, keep trying for about 45 minutes.
func WithPlanRetries(attempts int, backoff time.Duration) Option {
	return func(c *config) error {
		if c.planAttempts, c.planBackoff = attempts, backoff; attempts < 1 {
			return invalid("WithPlanRetries needs at least 1 attempt, not %d", attempts)
		}
		return atLeast("WithPlanRetries", backoff, time.Millisecond)
	}
}

// WithLogger sets where both layers log: faults as warnings, other events at
// debug level. The default is [slog.Default].
func WithLogger(logger *slog.Logger) Option {
	return func(c *config) error {
		if logger == nil {
			return invalid("WithLogger needs a logger")
		}
		c.logger = logger
		return nil
	}
}

// WithObserver adds a function that hears of every [Event] in both layers. It
// is called from many goroutines, on the path of the work, and must not block.
// Its panic is logged.
func WithObserver(observe func(context.Context, Event)) Option {
	return func(c *config) error {
		if observe == nil {
			return invalid("WithObserver needs a function")
		}
		c.observers = append(c.observers, observe)
		return nil
	}
}

func atLeast(option string, d, least time.Duration) error {
	if d < least {
		return invalid("%s needs at least %v, not %v", option, least, d)
	}
	return nil
}
