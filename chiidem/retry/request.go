package retry

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"

	"github.com/google/uuid"
)

// prepare returns a copy of req that has its key and can be sent again.
func (c *config) prepare(req *http.Request) (*http.Request, error) {
	var body []byte
	once := req.Body != nil && req.Body != http.NoBody && req.GetBody == nil
	if once {
		var err error
		if body, err = readBody(req); err != nil {
			return nil, err
		}
	}
	req = req.Clone(req.Context()) // only now, since reading a body can set trailers
	if once {
		req.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(body)), nil }
		req.Body = io.NopCloser(bytes.NewReader(body))
		if req.ContentLength == 0 && len(req.Trailer) == 0 {
			req.ContentLength = int64(len(body))
		}
	}
	if !isSafe(req.Method) && c.keyOf(req) == "" {
		if req.Header == nil {
			req.Header = http.Header{}
		}
		// An empty key under another spelling would be sent beside the new one.
		maps.DeleteFunc(req.Header, func(name string, _ []string) bool { return strings.EqualFold(name, c.header) })
		req.Header.Set(c.header, c.newKey(req))
	}
	return req, nil
}

// readBody reads and closes req's body, and gives up when its context ends.
func readBody(req *http.Request) ([]byte, error) {
	ctx := req.Context()
	stop := context.AfterFunc(ctx, func() { req.Body.Close() })
	body, err := io.ReadAll(req.Body)
	if !stop() {
		return nil, ctx.Err()
	}
	req.Body.Close()
	if err != nil {
		return nil, fmt.Errorf("retry: read the request's body: %w", err)
	}
	return body, nil
}

func isSafe(method string) bool {
	switch method {
	case "", http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace:
		return true
	}
	return false
}

// keyOf also finds a key that was put in the header map under another spelling.
func (c *config) keyOf(req *http.Request) string {
	for name, values := range req.Header {
		if strings.EqualFold(name, c.header) && len(values) > 0 && values[0] != "" {
			return values[0]
		}
	}
	return ""
}

// newKey carries a key over a redirect, which http.Client builds from the
// caller's request and so without it.
func (c *config) newKey(req *http.Request) string {
	if req.Response != nil && req.Response.Request != nil {
		if key := c.keyOf(req.Response.Request); key != "" {
			return key
		}
	}
	return uuid.NewString()
}

// rewind returns the next attempt. The base may still be reading the last one.
func rewind(req *http.Request) (*http.Request, error) {
	req = req.Clone(req.Context())
	if req.Body == nil || req.Body == http.NoBody {
		return req, nil
	}
	var err error
	if req.Body, err = req.GetBody(); err != nil {
		return nil, fmt.Errorf("retry: get the request's body again: %w", err)
	}
	return req, nil
}
