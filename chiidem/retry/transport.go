package retry

import "net/http"

// Transport is an [http.RoundTripper] that retries network errors, 408, 429,
// 5xx and a 409 that asks for patience, with the same key and bytes each time.
// It never retries a conflict or a replayed response. When it gives up, it
// returns the last response or error as it was.
//
// Make one with [New]. It is safe for concurrent use.
type Transport struct {
	config
	base http.RoundTripper
}

// New returns a transport that sends through base, or [http.DefaultTransport]
// if base is nil. It panics on an option that makes no sense.
func New(base http.RoundTripper, options ...Option) *Transport {
	if base == nil {
		base = http.DefaultTransport
	}
	return &Transport{config: mustConfigure(options), base: base}
}

// RoundTrip sends req until it has an answer. It leaves req unchanged; the key
// that was sent is in the response's Request.
func (t *Transport) RoundTrip(req *http.Request) (*http.Response, error) {
	req, err := t.prepare(req)
	if err != nil {
		return nil, err
	}
	ctx := req.Context()
	for attempt := 1; ; attempt++ {
		resp, err := t.base.RoundTrip(req)
		if err == nil && resp.Request == nil {
			resp.Request = req // a redirect looks for its key here
		}
		if attempt == t.attempts || ctx.Err() != nil || !t.shouldRetry(req, resp, err) {
			return resp, err
		}
		wait, ok := t.wait(ctx, attempt, resp)
		if !ok {
			return resp, err
		}
		discard(resp)
		if err := sleep(ctx, wait); err != nil {
			return nil, err
		}
		if req, err = rewind(req); err != nil {
			return nil, err
		}
	}
}

// CloseIdleConnections passes [http.Client.CloseIdleConnections] on to the base.
func (t *Transport) CloseIdleConnections() {
	if base, ok := t.base.(interface{ CloseIdleConnections() }); ok {
		base.CloseIdleConnections()
	}
}
