package canonical

import (
	"crypto/sha256"
	"encoding/binary"
	"strings"
)

// A Fingerprint identifies a request by two SHA-256 digests.
//
// Raw covers the method, path, query and body exactly as sent, and is the same
// in every release. Canonical covers their canonical forms.
type Fingerprint struct{ Raw, Canonical [sha256.Size]byte }

// Matches reports whether f and g are the same request: either digest agrees.
func (f Fingerprint) Matches(g Fingerprint) bool {
	return f.Raw == g.Raw || f.Canonical == g.Canonical
}

// A Request holds the parts of an HTTP request that decide its fingerprint.
type Request struct {
	// Method, Path and Query are as on the wire: for an *http.Request, its
	// Method, URL.EscapedPath() and URL.RawQuery.
	Method, Path, Query string

	// ContentType and ContentEncoding are the values of those headers. They say
	// how to read the body, and are never part of the raw digest.
	ContentType, ContentEncoding string

	// Body is the body as sent. It is neither changed nor kept.
	Body []byte

	// MaxBody bounds the size of a gzip body once decompressed. Past it, the
	// bytes as sent are compared. Zero means 32 MiB.
	MaxBody int64

	// Ignore lists JSON members to leave out of the canonical form, each as a
	// top-level name or a dotted path such as "meta.sent_at". A path passes
	// through arrays, so "items.note" names the note of every item.
	Ignore []string

	// Verbatim compares the body as raw bytes. Path and query are still canonical.
	Verbatim bool
}

// Each digest opens with its own label.
const (
	rawLabel       = "chiidem raw 1\n"
	canonicalLabel = "chiidem canonical 1\n"
)

// In the canonical digest, a kind precedes the path, the query and the body,
// so that equal bytes which were read in different ways never match.
const (
	kindRaw       = 'r'
	kindEncoded   = 'e' // a content encoding that could not be undone
	kindPath      = 'p'
	kindForm      = 'f'
	kindJSON      = 'j'
	kindMultipart = 'm'
)

// Fingerprint returns the request's digests. It cannot fail: a part that has
// no canonical form counts as raw bytes.
func (r Request) Fingerprint() Fingerprint {
	s := getScratch()
	defer s.release()
	s.hash.Reset()

	buf := appendFramed(append(s.buf[:0], rawLabel...), r.Method)
	buf = appendFramed(buf, r.Path)
	buf = appendFramed(buf, r.Query)
	raw := s.sum(sink{s.hash}.append(buf, r.Body))

	buf = appendFramed(append(s.buf[:0], canonicalLabel...), r.Method)
	buf = r.appendTarget(buf, s)
	return Fingerprint{Raw: raw, Canonical: s.sum(r.appendBody(buf, s))}
}

// appendTarget appends the path and the query, each with its kind and length.
func (r Request) appendTarget(buf []byte, s *scratch) []byte {
	if validEscapes(r.Path) {
		buf = appendLength(append(buf, kindPath), 0)
		buf = setLength(appendPath(buf, r.Path), len(buf))
	} else {
		buf = appendFramed(append(buf, kindRaw), r.Path)
	}
	if validForm(r.Query) {
		buf = appendLength(append(buf, kindForm), 0)
		return setLength(appendForm(buf, r.Query, s, sink{}), len(buf))
	}
	return appendFramed(append(buf, kindRaw), r.Query)
}

// appendBody streams the body's kind and canonical form into the hash.
func (r Request) appendBody(buf []byte, s *scratch) []byte {
	out := sink{s.hash}
	if r.Verbatim || len(r.Body) == 0 {
		return out.append(append(buf, kindRaw), r.Body)
	}
	body, ok := r.decodedBody()
	if !ok {
		return out.append(append(buf, kindEncoded), r.Body)
	}

	mediaType, _, _ := strings.Cut(r.ContentType, ";")
	mediaType = strings.ToLower(strings.TrimSpace(mediaType))
	first := at(body, valueStart(body))
	switch {
	case first == '{' || first == '[' || isJSONType(mediaType):
		// Bad JSON is never tried as a form, which would take "+" for " ".
		if s.doc.parse(body) == nil {
			p := printer{document: &s.doc, sink: out}
			return p.print(append(buf, kindJSON), r.Ignore)
		}
	case mediaType == "application/x-www-form-urlencoded":
		if len(body) > 0 && validForm(body) {
			return appendForm(append(buf, kindForm), body, s, out)
		}
	case strings.HasPrefix(mediaType, "multipart/"):
		if m, ok := parseMultipart(r.ContentType, body); ok {
			return m.append(append(buf, kindMultipart), out)
		}
	}
	return out.append(append(buf, kindRaw), body)
}

func isJSONType(mediaType string) bool {
	return mediaType == "application/json" || mediaType == "text/json" || strings.HasSuffix(mediaType, "+json")
}

// sum ends one digest with the last of its input and readies s for the next.
func (s *scratch) sum(buf []byte) [sha256.Size]byte {
	s.hash.Write(buf)
	s.buf = s.hash.Sum(buf[:0])
	s.hash.Reset()
	return [sha256.Size]byte(s.buf)
}

func appendFramed(buf []byte, s string) []byte { return append(appendLength(buf, len(s)), s...) }

func appendLength(buf []byte, n int) []byte { return binary.BigEndian.AppendUint64(buf, uint64(n)) }

// setLength fills in the length that precedes buf[start:].
func setLength(buf []byte, start int) []byte {
	binary.BigEndian.PutUint64(buf[start-8:], uint64(len(buf)-start))
	return buf
}
