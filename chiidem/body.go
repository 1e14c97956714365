package chiidem

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"sync"
)

// heldBody is a body whose start, or all of which, has been read already.
type heldBody struct {
	start  bytes.Reader
	rest   io.Reader
	whole  []byte // nil unless start is all of it
	closer io.Closer
}

func (b *heldBody) Read(p []byte) (int, error) {
	if b.start.Len() > 0 {
		return b.start.Read(p)
	}
	return b.rest.Read(p)
}

func (b *heldBody) Close() error { return b.closer.Close() }

type failedReader struct{ err error }

func (r failedReader) Read([]byte) (int, error) { return 0, r.err }

// holdBody returns all of r's body, which stays there for the handler.
func holdBody(r *http.Request, limit int64) ([]byte, error) {
	if r.Body == nil || r.Body == http.NoBody {
		return nil, nil
	}
	if held, ok := r.Body.(*heldBody); ok && held.whole != nil && held.start.Len() == len(held.whole) && held.start.Size() <= limit {
		return held.whole, nil
	}
	if r.ContentLength > limit {
		return nil, tooLarge(limit)
	}
	body, err := takeBody(r, limit)
	if outer, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, tooLarge(outer.Limit)
	}
	switch {
	case int64(len(body)) > limit:
		return nil, tooLarge(limit)
	case err != io.EOF: //nolint:errorlint // only the bare EOF is an end
		return nil, refuse(codeInvalidParameter, "The body could not be read to its end. Send the request again.")
	}
	return body, nil
}

// takeBody reads r's body until it is past limit, and puts it back as it was
// sent. The error is [io.EOF] at its end, and nil if there may be more.
func takeBody(r *http.Request, limit int64) ([]byte, error) {
	// One byte more than is expected shows whether the body ends there: its
	// length may be unknown, or a middleware in front may unpack it.
	body, err := fill(make([]byte, min(max(r.ContentLength, 0), limit, chunkSize)+1), r.Body)
	if err == nil {
		body, err = readRest(body, io.LimitReader(r.Body, limit+1-int64(len(body))))
	}
	held := &heldBody{rest: http.NoBody, closer: r.Body}
	held.start.Reset(body)
	switch {
	case err != io.EOF: //nolint:errorlint // only the bare EOF is an end
		held.rest = failedReader{err}
	case int64(len(body)) > limit:
		held.rest, err = r.Body, nil
	default:
		held.whole = body
	}
	r.Body = held
	return body, err
}

// chunkSize is the most that Content-Length alone can make us allocate.
const chunkSize = 16 << 10

var chunks = sync.Pool{New: func() any { return new([chunkSize]byte) }}

// readRest returns start and all that follows it. The bytes wait in borrowed
// chunks, so that the one allocation is of their real size.
func readRest(start []byte, from io.Reader) (body []byte, err error) {
	parts := [][]byte{start}
	for err == nil {
		chunk, _ := chunks.Get().(*[chunkSize]byte)
		var part []byte
		part, err = fill(chunk[:], from)
		parts = append(parts, part)
	}
	body = bytes.Join(parts, nil)
	for _, part := range parts[1:] {
		chunks.Put((*[chunkSize]byte)(part[:chunkSize]))
	}
	return body, err
}

// fill is like [io.ReadFull], but keeps an end apart from a body that broke off.
func fill(buffer []byte, from io.Reader) (filled []byte, err error) {
	size := 0
	for size < len(buffer) && err == nil {
		var n int
		n, err = from.Read(buffer[size:])
		size += n
	}
	return buffer[:size], err
}

func tooLarge(limit int64) error {
	return refuse(codeTooLarge, "The body is larger than %d bytes. Send a smaller one.", limit)
}
