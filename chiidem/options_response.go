package chiidem

import (
	"net/http"
	"net/url"
	"time"
)

// WithTTL sets how long a key is kept from its first use. The default is 24 h.
func WithTTL(d time.Duration) Option {
	return set(d >= time.Millisecond, "WithTTL needs at least 1ms", func(c *config) { c.ttl = d })
}

// WithStoredStatuses chooses the statuses that are stored; the rest free their
// key. The default is those below 500. Refusals that a retry can get past are
// never stored, such as 401, 415, 429 and any error with Retry-After. A gRPC
// failure counts as the status that Connect gives its code.
func WithStoredStatuses(stores func(status int) bool) Option {
	return set(stores != nil, "WithStoredStatuses needs a function", func(c *config) { c.stores = stores })
}

// WithWithheldResponses stores only the status of a response, for routes that
// return a secret. A retry gets 410. For one response, see [Withhold].
func WithWithheldResponses() Option {
	return flag(func(c *config) { c.withheld = true })
}

// WithMaxResponseBody sets the largest body that is stored. The first caller
// gets a larger one whole, and a retry gets 410. The default is 8 MiB.
func WithMaxResponseBody(bytes int64) Option {
	return set(bytes > 0 && bytes <= 256<<20, "WithMaxResponseBody needs a size from 1 byte to 256 MiB",
		func(c *config) { c.maxResponseBody = bytes })
}

// WithReplayHeader names the header that marks a replay with "true". The
// default is Idempotency-Replayed.
func WithReplayHeader(name string) Option {
	return set(isFreeHeader(name), "WithReplayHeader needs the name of a header that HTTP has no other use for",
		func(c *config) { c.replayHeader = http.CanonicalHeaderKey(name) })
}

// WithOnReplay lets adjust change a replay's headers and choose its status,
// given the original one. By default a replay is as it was.
func WithOnReplay(adjust func(status int, header http.Header) int) Option {
	return set(adjust != nil, "WithOnReplay needs a function", func(c *config) { c.onReplay = adjust })
}

// WithConflictStatus sets the status of idempotency_conflict. The default is 409.
func WithConflictStatus(status int) Option {
	return set(status >= 400 && status <= 499, "WithConflictStatus needs a 4xx status",
		func(c *config) { c.conflictStatus = status })
}

// WithRetryAfter sets the Retry-After of errors that invite a retry, rounded up
// to whole seconds. The default is 2 s.
func WithRetryAfter(d time.Duration) Option {
	return set(d > 0 && d <= 24*time.Hour, "WithRetryAfter needs a time above zero, up to 24h",
		func(c *config) { c.retryAfter = d })
}

// WithDocURL gives every error a doc_url: base, followed by the error's code. A
// slash comes between, unless base ends in one of "/#=". The default is none.
func WithDocURL(base string) Option {
	u, err := url.Parse(base)
	return set(err == nil && u.IsAbs() && u.Host+u.Opaque != "", "WithDocURL needs an absolute URL", func(c *config) { c.docURL = base })
}

// WithErrorRenderer sets how errors are written, by the middleware and by
// [WriteError] under it. The default is [RenderEnvelope].
func WithErrorRenderer(render ErrorRenderer) Option {
	return set(render != nil, "WithErrorRenderer needs a function", func(c *config) { c.render = render })
}
