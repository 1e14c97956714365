package retry

import (
	"bytes"
	"io"
	"mime"
	"net/http"
	"time"
)

const (
	// maxErrorBody is the most that is read of an error, to find its code or to
	// free its connection.
	maxErrorBody = 64 << 10
	// maxDrain is the longest that saving a connection is worth.
	maxDrain = time.Second
)

// peek returns up to limit bytes of resp's body, and the error that cut them
// short. The body then reads as if untouched, that error included.
func peek(resp *http.Response, limit int64) ([]byte, error) {
	if resp.Body == nil {
		return nil, nil
	}
	head, err := io.ReadAll(io.LimitReader(resp.Body, limit))
	var rest io.Reader = resp.Body
	switch {
	case err != nil:
		rest = failedReader{err}
	case int64(len(head)) < limit:
		rest = http.NoBody
	}
	resp.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(head), rest), resp.Body}
	return head, err
}

type failedReader struct{ err error }

func (r failedReader) Read([]byte) (int, error) { return 0, r.err }

// isStream reports a body that the caller wants as it arrives.
func isStream(resp *http.Response) bool {
	kind, _, _ := mime.ParseMediaType(resp.Header.Get("Content-Type"))
	return resp.StatusCode == http.StatusSwitchingProtocols || kind == "text/event-stream" || kind == "application/x-ndjson"
}

// discard ends a response that nobody will see, so that its connection can
// carry the next attempt.
func discard(resp *http.Response) {
	if resp == nil || resp.Body == nil {
		return
	}
	timer := time.AfterFunc(maxDrain, func() { resp.Body.Close() })
	_, _ = io.CopyN(io.Discard, resp.Body, maxErrorBody) // a failure costs only the connection
	if timer.Stop() {
		resp.Body.Close()
	}
}
