package chiidem

import (
	"bytes"
	"errors"
	"io"
	"net/http"
)

type heldBody struct {
	bytes.Reader
	io.Closer
}

// holdBody reads r's body, and puts it back for the handler as it was sent.
func holdBody(r *http.Request, limit int64) ([]byte, error) {
	if r.Body == nil || r.Body == http.NoBody {
		return nil, nil
	}
	if r.ContentLength > limit {
		return nil, tooLarge(limit)
	}
	body, err := readExpected(r.Body, max(r.ContentLength, 0))
	if err == nil { // the length was not given, or a middleware in front unpacks the body
		body, err = io.ReadAll(io.LimitReader(io.MultiReader(bytes.NewReader(body), r.Body), limit+1))
	}
	if outer, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, tooLarge(outer.Limit)
	}
	switch {
	case int64(len(body)) > limit:
		return nil, tooLarge(limit)
	case err != nil && err != io.EOF: //nolint:errorlint // only the bare EOF is an end
		return nil, refuse(codeInvalidParameter, "The body could not be read to its end. Send the request again.")
	}
	held := &heldBody{Closer: r.Body}
	held.Reset(body)
	r.Body = held
	return body, nil
}

// trustedLength is the most that Content-Length alone can make us allocate.
const trustedLength = 16 << 10

// readExpected reads up to one byte more than length, and so returns no error
// only if the body goes on. Its buffer doubles as it fills, from a size chosen
// to end at exactly that.
func readExpected(from io.Reader, length int64) (body []byte, err error) {
	halvings := 0
	for length>>halvings > trustedLength {
		halvings++
	}
	for ; halvings >= 0 && err == nil; halvings-- {
		body = append(make([]byte, 0, length>>halvings+1), body...)
		for len(body) < cap(body) && err == nil {
			var n int
			n, err = from.Read(body[len(body):cap(body)])
			body = body[:len(body)+n]
		}
	}
	return body, err
}

func tooLarge(limit int64) error {
	return refuse(codeTooLarge, "The body is larger than %d bytes. Send a smaller one.", limit)
}
