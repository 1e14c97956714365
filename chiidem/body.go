package chiidem

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"sync"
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
	// One byte more than is expected shows whether the body ends there: its
	// length may be unknown, or a middleware in front may unpack it.
	body, err := fill(make([]byte, min(max(r.ContentLength, 0), chunkSize)+1), r.Body)
	if err == nil {
		body, err = readRest(body, io.LimitReader(r.Body, limit+1-int64(len(body))))
	}
	if outer, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, tooLarge(outer.Limit)
	}
	switch {
	case int64(len(body)) > limit:
		return nil, tooLarge(limit)
	case err != io.EOF: //nolint:errorlint // only the bare EOF is an end
		return nil, refuse(codeInvalidParameter, "The body could not be read to its end. Send the request again.")
	}
	held := &heldBody{Closer: r.Body}
	held.Reset(body)
	r.Body = held
	return body, nil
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
