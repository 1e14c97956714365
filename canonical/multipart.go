package canonical

import (
	"bytes"
	"cmp"
	"iter"
	"mime"
	"slices"
	"strings"
)

const (
	crlf        = "\r\n"
	maxBoundary = 70 // RFC 2046
)

// A multipartBody is cut at its boundaries and no further: a part's headers
// and content count byte for byte.
type multipartBody struct {
	mediaType string
	inner     []byte // between the first boundary and the last
	separator []byte
	count     int
	named     bool // it is a form, and every part's field name is beyond doubt
}

// parseMultipart accepts only the layout that every parser cuts alike: CRLF
// line ends, no preamble, epilogue or padding, and the boundary nowhere else.
func parseMultipart(contentType string, body []byte) (m multipartBody, ok bool) {
	mediaType, params, err := mime.ParseMediaType(contentType)
	boundary := params["boundary"]
	if err != nil || boundary == "" || len(boundary) > maxBoundary || strings.ContainsAny(boundary, crlf) {
		return m, false
	}
	separator := []byte(crlf + "--" + boundary + crlf)
	dashed := separator[len(crlf) : len(separator)-len(crlf)]

	inner, opened := bytes.CutPrefix(body, separator[len(crlf):])
	inner, closed := bytes.CutSuffix(bytes.TrimSuffix(inner, []byte(crlf)), []byte(crlf+"--"+boundary+"--"))
	if !opened || !closed {
		return m, false
	}

	m = multipartBody{mediaType: mediaType, inner: inner, separator: separator, named: mediaType == "multipart/form-data"}
	for part := range m.parts() {
		header, ok := partHeader(part)
		if !ok || bytes.Contains(part, dashed) {
			return m, false
		}
		m.count++
		m.named = m.named && fieldName(header) != nil
	}
	return m, true
}

func (m multipartBody) parts() iter.Seq[[]byte] { return bytes.SplitSeq(m.inner, m.separator) }

// append appends the media type and the parts, each with its length. A form's
// parts are sorted by field name, and those of one name keep their order.
func (m multipartBody) append(buf []byte, out sink) []byte {
	buf = appendFramed(buf, m.mediaType)
	parts := m.parts()
	if m.named {
		parts = m.partsByName()
	}
	for part := range parts {
		buf = out.spill(out.append(appendLength(buf, len(part)), part))
	}
	return buf
}

func (m multipartBody) partsByName() iter.Seq[[]byte] {
	type field struct {
		name       []byte
		start, end int
	}
	fields, start := make([]field, 0, m.count), 0
	for part := range m.parts() {
		header, _ := partHeader(part)
		fields = append(fields, field{fieldName(header), start, start + len(part)})
		start += len(part) + len(m.separator)
	}
	slices.SortFunc(fields, func(a, b field) int {
		return cmp.Or(bytes.Compare(a.name, b.name), a.start-b.start)
	})
	return func(yield func([]byte) bool) {
		for _, f := range fields {
			if !yield(m.inner[f.start:f.end]) {
				return
			}
		}
	}
}

// partHeader returns the lines before the first empty one, if there is one.
func partHeader(part []byte) (header []byte, ok bool) {
	if bytes.HasPrefix(part, []byte(crlf)) {
		return nil, true
	}
	header, _, ok = bytes.Cut(part, []byte(crlf+crlf))
	return header, ok
}

// fieldName returns a part's field name if it is written the way browsers,
// curl and Go write it, and otherwise nil. Any other way might be a second
// spelling of another part's name, and then their order matters.
func fieldName(header []byte) (name []byte) {
	for len(header) > 0 {
		var line []byte
		line, header, _ = bytes.Cut(header, []byte(crlf))
		key, value, ok := bytes.Cut(line, []byte(":"))
		if !ok || bytes.ContainsAny(key, " \t") || bytes.ContainsAny(line, crlf) {
			return nil
		}
		if !bytes.EqualFold(key, []byte("Content-Disposition")) {
			continue
		}
		value, ok = bytes.CutPrefix(value, []byte(` form-data; name="`))
		quoted, rest, closed := bytes.Cut(value, []byte(`"`))
		if name != nil || !ok || !closed || len(quoted) == 0 || bytes.ContainsRune(quoted, '\\') || !atMostFilename(rest) {
			return nil
		}
		name = quoted
	}
	return name
}

// atMostFilename reports whether params is empty or one quoted filename.
func atMostFilename(params []byte) bool {
	filename, ok := bytes.CutPrefix(params, []byte(`; filename="`))
	if !ok {
		return len(params) == 0
	}
	for i := 0; i < len(filename) && filename[i] != ';'; i++ {
		switch filename[i] {
		case '\\':
			i++
		case '"':
			return i == len(filename)-1
		}
	}
	return false
}
