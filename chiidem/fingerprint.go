package chiidem

import (
	"bytes"
	"errors"
	"io"
	"net/http"

	"github.com/chiidem/idempotency/canonical"
)

// fingerprint reads the body, and puts it back for the handler as it was sent.
// r is the middleware's own copy of the request.
func (c *config) fingerprint(r *http.Request) (canonical.Fingerprint, error) {
	body, err := c.readBody(r)
	if err != nil {
		return canonical.Fingerprint{}, err
	}
	if r.Body != nil && r.Body != http.NoBody {
		again := &heldBody{Closer: r.Body}
		again.Reset(body)
		r.Body = again
	}
	request := canonical.Request{
		Method: r.Method, Path: r.URL.EscapedPath(), Query: r.URL.RawQuery,
		ContentType: r.Header.Get("Content-Type"), ContentEncoding: r.Header.Get("Content-Encoding"),
		Body: body, MaxBody: c.maxRequestBody, Ignore: c.ignoredFields, Verbatim: c.rawBody,
	}
	if c.fingerprintFunc != nil {
		request.Verbatim = true
		if request.Body, err = c.fingerprintFunc(r, body); err != nil {
			return canonical.Fingerprint{}, refuse(codeInvalidParameter, "The request is not valid: %v.", err)
		}
	}
	return request.Fingerprint(), nil
}

type heldBody struct {
	bytes.Reader
	io.Closer
}

// trustedLength is the most that Content-Length alone can make us allocate.
const trustedLength = 16 << 10

func (c *config) readBody(r *http.Request) (body []byte, err error) {
	if r.Body == nil {
		return nil, nil
	}
	if r.ContentLength > c.maxRequestBody {
		return nil, tooLarge(c.maxRequestBody)
	}
	// One byte more than is expected shows whether the body ends there: a
	// middleware in front may have unpacked it.
	limited := &io.LimitedReader{R: r.Body, N: c.maxRequestBody + 1}
	body = make([]byte, 0, min(max(r.ContentLength, 0), trustedLength)+1)
	for len(body) < cap(body) && err == nil {
		var n int
		n, err = limited.Read(body[len(body):cap(body)])
		body = body[:len(body)+n]
	}
	if err == nil {
		body, err = io.ReadAll(io.MultiReader(bytes.NewReader(body), limited))
	}
	if outer, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, tooLarge(outer.Limit)
	}
	switch {
	case limited.N == 0:
		return nil, tooLarge(c.maxRequestBody)
	case err != nil && err != io.EOF: //nolint:errorlint // only the bare EOF is an end
		return nil, refuse(codeInvalidParameter, "The body could not be read to its end. Send the request again.")
	}
	return body, nil
}

func tooLarge(limit int64) error {
	return refuse(codeTooLarge, "The body is larger than %d bytes. Send a smaller one.", limit)
}
