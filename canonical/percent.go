package canonical

import "strings"

// text is a path or a query, or a body.
type text interface{ string | []byte }

// validEscapes reports whether two hex digits follow every percent sign.
func validEscapes[T text](s T) bool {
	for i := range len(s) {
		if s[i] != '%' {
			continue
		}
		if i+2 >= len(s) {
			return false
		}
		if _, ok := unhex(s[i+1], s[i+2]); !ok {
			return false
		}
	}
	return true
}

// unpercent decodes the byte, or the valid escape, at offset i.
func unpercent[T text](s T, i int) (c byte, next int) {
	if s[i] != '%' {
		return s[i], i + 1
	}
	c, _ = unhex(s[i+1], s[i+2])
	return c, i + 3
}

// appendPercent appends c, escaped unless RFC 3986 calls it unreserved.
func appendPercent(buf []byte, c byte) []byte {
	if (c|0x20)-'a' < 26 || isDigit(c) || c == '-' || c == '.' || c == '_' || c == '~' {
		return append(buf, c)
	}
	const hex = "0123456789ABCDEF"
	return append(buf, '%', hex[c>>4], hex[c&0xF])
}

// appendPath appends a path with valid escapes in the normal form of RFC 3986.
// A reserved character stays as sent, escaped or not: a router tells %2F from /.
func appendPath(buf []byte, path string) []byte {
	const reserved = ":/?#[]@!$&'()*+,;="
	for segment := range strings.SplitAfterSeq(path, "/") {
		start := len(buf)
		for i := 0; i < len(segment); {
			c, next := unpercent(segment, i)
			if strings.IndexByte(reserved, segment[i]) >= 0 {
				buf = append(buf, c)
			} else {
				buf = appendPercent(buf, c)
			}
			i = next
		}
		// Path cleaning acts on .. and not on %2E%2E, so they stay apart too.
		switch string(buf[start:]) {
		case ".", "..", "./", "../":
			buf = append(buf[:start], strings.ToUpper(segment)...)
		}
	}
	return buf
}

func unhex(high, low byte) (byte, bool) {
	h, l := hexDigit(high), hexDigit(low)
	return h<<4 | l, h|l < 16
}

// hexDigit returns the value of c, or 16 if it has none.
func hexDigit(c byte) byte {
	if isDigit(c) {
		return c - '0'
	}
	if letter := (c | 0x20) - 'a'; letter < 6 {
		return letter + 10
	}
	return 16
}
