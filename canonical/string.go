package canonical

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

const (
	// shortEscapes[i], after a backslash, stands for shortEscaped[i].
	shortEscapes = `"\bfnrt/`
	shortEscaped = "\"\\\b\f\n\r\t/"

	endOfString   rune = -1
	badEscape     rune = -2
	loneSurrogate rune = -3
)

// plain marks the ASCII bytes that stand for themselves in a JSON string.
var plain = func() (set [256]bool) {
	for c := ' '; c < utf8.RuneSelf; c++ {
		set[c] = c != '"' && c != '\\'
	}
	return set
}()

// The scans below test eight bytes at a time. Subtracting sets the high bit of
// a byte that was too small; only the first such byte is exact, which is enough.
const (
	ones  = 0x0101010101010101
	highs = 0x80 * ones
)

// quotesAndBackslashes sets the high bit of the first such byte in w.
func quotesAndBackslashes(w uint64) uint64 {
	return (((w ^ '"'*ones) - ones) | ((w ^ '\\'*ones) - ones)) &^ w & highs
}

// string checks the string at start and returns the offset after it.
func (d *document) string(start int) int {
	src := d.src
	for i := start + 1; ; {
		if i+8 <= len(src) {
			w := binary.LittleEndian.Uint64(src[i : i+8])
			special := quotesAndBackslashes(w) | ((w-' '*ones)|w)&highs
			if special == 0 {
				i += 8
				continue
			}
			i += bits.TrailingZeros64(special) / 8
		}
		switch c := at(src, i); {
		case c == '"':
			return i + 1
		case plain[c]:
			i++
		default:
			if i = d.character(i); i == failed {
				return failed
			}
		}
	}
}

// character checks one character of a string that is not plain.
func (d *document) character(i int) int {
	if i == len(d.src) {
		return d.expected(i, `'"'`)
	}
	switch r, next := nextRune(d.src, i); {
	case d.src[i] < ' ' && isWide(d.src):
		return d.expected(i, "UTF-8")
	case d.src[i] < ' ':
		return d.fail(i, fmt.Sprintf("unescaped control character %q in a string", r))
	case r == badEscape:
		return d.fail(i, "invalid escape in a string")
	case r == loneSurrogate:
		return d.fail(i, "unpaired surrogate in a string")
	case r == utf8.RuneError && next == i+1:
		return d.fail(i, "invalid UTF-8 in a string")
	default:
		return next
	}
}

// string prints the string at start and returns the offset after it.
func (p *printer) string(buf []byte, start int) ([]byte, int) {
	src := p.src
	for i := start + 1; ; {
		if i+8 <= len(src) {
			found := quotesAndBackslashes(binary.LittleEndian.Uint64(src[i : i+8]))
			if found == 0 {
				i += 8
				continue
			}
			i += bits.TrailingZeros64(found) / 8
		}
		switch src[i] {
		case '"':
			return p.append(buf, src[start:i+1]), i + 1
		case '\\':
			r, next := unescape(src, i)
			buf = p.spill(appendEscaped(p.append(buf, src[start:i]), r))
			start, i = next, next
		default:
			i++
		}
	}
}

// appendEscaped appends r, escaped only if JSON requires it.
func appendEscaped(buf []byte, r rune) []byte {
	if r >= utf8.RuneSelf || plain[r] {
		return utf8.AppendRune(buf, r)
	}
	if k := strings.IndexByte(shortEscaped, byte(r)); k >= 0 {
		return append(buf, '\\', shortEscapes[k])
	}
	const hex = "0123456789abcdef"
	return append(buf, '\\', 'u', '0', '0', hex[r>>4], hex[r&0xF])
}

// appendUnquoted appends the text of the checked string at start, stopping
// once buf holds limit bytes.
func appendUnquoted(buf, src []byte, start, limit int) []byte {
	for r, i := nextRune(src, start+1); r != endOfString && len(buf) < limit; r, i = nextRune(src, i) {
		buf = utf8.AppendRune(buf, r)
	}
	return buf
}

// nextRune decodes the character at offset i of a string.
func nextRune(src []byte, i int) (r rune, next int) {
	switch src[i] {
	case '"':
		return endOfString, i + 1
	case '\\':
		return unescape(src, i)
	}
	r, size := utf8.DecodeRune(src[i:])
	return r, i + size
}

// unescape decodes the escape, or the surrogate pair, at offset i.
func unescape(src []byte, i int) (r rune, next int) {
	if k := strings.IndexByte(shortEscapes, at(src, i+1)); k >= 0 {
		return rune(shortEscaped[k]), i + 2
	}
	if r = codeUnit(src, i); !utf16.IsSurrogate(r) {
		return r, i + 6
	}
	if r = utf16.DecodeRune(r, codeUnit(src, i+6)); r == utf8.RuneError {
		return loneSurrogate, i + 6
	}
	return r, i + 12
}

// codeUnit decodes the \uXXXX at offset i.
func codeUnit(src []byte, i int) rune {
	if i+6 > len(src) || src[i] != '\\' || src[i+1] != 'u' {
		return badEscape
	}
	high, ok1 := unhex(src[i+2], src[i+3])
	low, ok2 := unhex(src[i+4], src[i+5])
	if !ok1 || !ok2 {
		return badEscape
	}
	return rune(high)<<8 | rune(low)
}
