package chiidem

import (
	"net/http"
	"slices"
)

// WithRawFingerprint compares bodies byte for byte. By default two spellings
// of the same JSON, form or upload are the same request.
func WithRawFingerprint() Option {
	return flag(func(c *config) { c.rawBody = true })
}

// WithIgnoredFields leaves JSON members, such as a client's timestamp, out of
// the comparison. Each is a top-level name or a path such as "meta.sent_at".
func WithIgnoredFields(fields ...string) Option {
	return set(len(fields) > 0 && !slices.Contains(fields, ""), "WithIgnoredFields needs field names",
		func(c *config) { c.ignoredFields = append(c.ignoredFields, fields...) })
}

// WithFingerprint compares what of returns instead of the body; method, path
// and query still count. of must neither read r.Body nor change body. The text
// of its error goes to the client with 400.
func WithFingerprint(of func(r *http.Request, body []byte) ([]byte, error)) Option {
	return set(of != nil, "WithFingerprint needs a function", func(c *config) { c.fingerprintFunc = of })
}

// Mismatch is what becomes of a key that is used again for a different request.
type Mismatch int

const (
	// MismatchRefuse answers idempotency_conflict.
	MismatchRefuse Mismatch = iota
	// MismatchReplay replays the first response anyway.
	MismatchReplay
	// MismatchRun treats it as a new operation, with retries of its own. Only
	// the canonical form then tells operations apart, so a retry must keep its
	// Content-Type and Content-Encoding.
	MismatchRun
)

// WithMismatch sets what a reused key gets. The default is [MismatchRefuse].
func WithMismatch(m Mismatch) Option {
	return set(m >= MismatchRefuse && m <= MismatchRun, "WithMismatch needs MismatchRefuse, MismatchReplay or MismatchRun",
		func(c *config) { c.mismatch = m })
}

// WithMaxRequestBody sets the largest body of a keyed request, which is held in
// memory. A larger one gets 413. The default is 32 MiB.
func WithMaxRequestBody(bytes int64) Option {
	return set(bytes > 0 && bytes <= 1<<30, "WithMaxRequestBody needs a size from 1 byte to 1 GiB",
		func(c *config) { c.maxRequestBody = bytes })
}
