package canonical

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"strings"
	"sync"
)

const defaultMaxBody = 32 << 20

// decodedBody undoes the body's content encoding, if it can.
func (r Request) decodedBody() (body []byte, ok bool) {
	switch encoding := strings.TrimSpace(r.ContentEncoding); {
	case encoding == "" || strings.EqualFold(encoding, "identity"):
		return r.Body, true
	case !strings.EqualFold(encoding, "gzip") && !strings.EqualFold(encoding, "x-gzip"):
		return nil, false
	case r.MaxBody == 0:
		return gunzip(r.Body, defaultMaxBody)
	default:
		return gunzip(r.Body, r.MaxBody)
	}
}

type inflater struct {
	src  bytes.Reader
	gzip gzip.Reader
}

var inflaters = sync.Pool{New: func() any { return new(inflater) }}

// gunzip inflates src twice, first only to measure it. So it allocates exactly
// the result, and nothing for a body that is broken or past the limit.
func gunzip(src []byte, limit int64) (body []byte, ok bool) {
	z := inflaters.Get().(*inflater)
	defer func() {
		z.src.Reset(nil)
		inflaters.Put(z)
	}()

	if z.open(src) != nil {
		return nil, false
	}
	size, err := io.Copy(io.Discard, io.LimitReader(&z.gzip, limit))
	if err != nil || size > limit || !z.ended() || z.open(src) != nil {
		return nil, false
	}
	body = make([]byte, size)
	_, err = io.ReadFull(&z.gzip, body)
	return body, err == nil
}

func (z *inflater) open(src []byte) error {
	z.src.Reset(src)
	return z.gzip.Reset(&z.src)
}

// ended reports whether the stream is over and its checksum was right.
func (z *inflater) ended() bool {
	_, err := io.CopyN(io.Discard, &z.gzip, 1)
	return errors.Is(err, io.EOF)
}
