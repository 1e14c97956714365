package chiidem

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/chiidem/idempotency/ledger"
)

// replay sends a stored response again.
func (c *config) replay(stored *ledger.Response, w http.ResponseWriter, r *http.Request) error {
	if stored.Withheld {
		return &refusal{code: codeNotReplayable, originalStatus: stored.Status, message: "This request has already run and was answered with status " +
			strconv.Itoa(stored.Status) + ", but its response was not kept. Do not retry; look up its result instead."}
	}
	fields, err := decodeHeader(stored.Header)
	if err != nil {
		return err
	}
	header, status := w.Header(), stored.Status
	outerEncoding := header.Get("Content-Encoding")
	fields.applyTo(header)
	header[c.replayHeader] = []string{"true"}

	// A compressor inside the middleware chose by the first request's wishes.
	var plain io.Reader
	if encoding := header.Get("Content-Encoding"); encoding != outerEncoding && !accepts(r.Header, encoding) {
		if plain = decompress(encoding, stored.Body); plain != nil {
			header.Del("Content-Encoding")
			header.Del("Content-Length")
		}
	}
	if c.onReplay != nil {
		status = c.onReplay(status, header)
	}
	writeStatus(w, status)
	// A client that has left will retry.
	if plain != nil {
		_, _ = io.Copy(w, plain)
	} else if len(stored.Body) > 0 {
		_, _ = w.Write(stored.Body)
	}
	return nil
}

// accepts reports whether the request names encoding, or *, with a weight above zero.
func accepts(request http.Header, encoding string) (accepted bool) {
	for item := range strings.SplitSeq(strings.Join(request["Accept-Encoding"], ","), ",") {
		name, weight, _ := strings.Cut(strings.ToLower(strings.ReplaceAll(item, " ", "")), ";q=")
		q, err := strconv.ParseFloat(weight, 64)
		wanted := err != nil || q > 0
		if strings.EqualFold(name, encoding) {
			return wanted
		}
		if name == "*" {
			accepted = wanted
		}
	}
	return accepted
}

// decompress returns nil for an encoding that the standard library cannot read.
func decompress(encoding string, body []byte) io.Reader {
	switch strings.ToLower(encoding) {
	case "gzip", "x-gzip":
		if r, err := gzip.NewReader(bytes.NewReader(body)); err == nil {
			return r
		}
	case "deflate":
		if r, err := zlib.NewReader(bytes.NewReader(body)); err == nil {
			return r
		}
		return flate.NewReader(bytes.NewReader(body)) // chi's deflate has no zlib wrapper
	}
	return nil
}
