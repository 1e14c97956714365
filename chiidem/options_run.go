package chiidem

import "time"

// WithTransaction commits the handler's writes through [Tx], the actions that
// it applies and its stored response together, so that no crash leaves one
// without the others. A status below 400 commits; any other, [Rollback], a panic
// or a lost lease rolls back. It begins once the whole body has arrived. Nothing
// is sent before it ends, so the whole response is held in memory. Requests
// without a key get a transaction too.
func WithTransaction() Option {
	return flag(func(c *config) { c.transaction = true })
}

// WithHoldAfterCrash answers outcome_unknown for a key whose owner died, until
// an operator releases it or it expires. By default a retry takes it over.
func WithHoldAfterCrash() Option {
	return flag(func(c *config) { c.hold = true })
}

// WithWait has a retry wait up to d for the first attempt's response before it
// gets idempotency_in_progress. The default is not to wait.
func WithWait(d time.Duration) Option {
	return set(d >= 0, "WithWait needs a time that is not negative", func(c *config) { c.wait = d })
}

// WithFailOpen runs the handler unprotected, and logs a warning, when the
// database is down; a retry may then run twice. A key that is known to be taken
// still gets 503, which is the default for all.
func WithFailOpen() Option {
	return flag(func(c *config) { c.failOpen = true })
}

// WithDisconnectGrace sets how long a keyed request's context outlives its
// client, so that the handler can finish for the retry. The default is 60 s.
func WithDisconnectGrace(d time.Duration) Option {
	return set(d >= 0, "WithDisconnectGrace needs a time that is not negative", func(c *config) { c.grace = d })
}
