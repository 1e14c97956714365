// Package canonical decides whether two requests are the same request.
package canonical

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
)

// Fingerprint identifies a request by two digests.
type Fingerprint struct{ Raw, Canonical [sha256.Size]byte }

// Matches reports whether either digest agrees.
func (f Fingerprint) Matches(g Fingerprint) bool { return f.Raw == g.Raw || f.Canonical == g.Canonical }

// Request holds the parts of an HTTP request that a fingerprint covers.
type Request struct {
	Method, Path, Query          string
	ContentType, ContentEncoding string
	Body                         []byte
	MaxBody                      int64
	Ignore                       []string
	Verbatim                     bool
}

// Fingerprint returns the request's digests.
func (r Request) Fingerprint() Fingerprint {
	f := Fingerprint{Raw: r.digest(r.Body)}
	f.Canonical = f.Raw
	if body, err := JSON(r.Body); err == nil && !r.Verbatim {
		f.Canonical = r.digest(body)
	}
	return f
}

func (r Request) digest(body []byte) [sha256.Size]byte {
	var b []byte
	for _, s := range []string{r.Method, r.Path, r.Query} {
		b = append(binary.BigEndian.AppendUint64(b, uint64(len(s))), s...)
	}
	return sha256.Sum256(append(b, body...))
}

// JSON returns src with sorted members and no white space.
func JSON(src []byte) ([]byte, error) {
	var raw json.RawMessage
	if err := json.Unmarshal(src, &raw); err != nil {
		return nil, err
	}
	dec := json.NewDecoder(bytes.NewReader(raw))
	dec.UseNumber()
	var v any
	if err := dec.Decode(&v); err != nil {
		return nil, err
	}
	return json.Marshal(v)
}
