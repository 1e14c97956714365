package pg

import (
	"encoding/hex"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/google/uuid"
)

// Value is one argument of a statement. The zero Value is NULL.
type Value struct {
	kind   kind
	text   string
	data   []byte
	number int64
}

type kind uint8

const (
	kindNull kind = iota
	kindText
	kindBytes
	kindUUID
	kindInt
	kindInterval
)

// Text is s, which must be UTF-8 without NUL.
func Text(s string) Value { return Value{kind: kindText, text: s} }

// TextOrNull is like Text, but NULL when s is empty.
func TextOrNull(s string) Value {
	if s == "" {
		return Value{}
	}
	return Text(s)
}

// Bytes is b as bytea, or NULL when b is nil.
func Bytes(b []byte) Value {
	if b == nil {
		return Value{}
	}
	return Value{kind: kindBytes, data: b}
}

// UUID is id, or NULL when id is zero.
func UUID(id uuid.UUID) Value {
	if id == uuid.Nil {
		return Value{}
	}
	return Value{kind: kindUUID, data: id[:]}
}

// Int is n.
func Int(n int64) Value { return Value{kind: kindInt, number: n} }

// Bool is b.
func Bool(b bool) Value { return Text(strconv.FormatBool(b)[:1]) }

// Interval is d to the microsecond. It holds no days, whose length would
// depend on the time zone.
func Interval(d time.Duration) Value { return Value{kind: kindInterval, number: d.Microseconds()} }

// Time is t, cut to the microsecond.
func Time(t time.Time) Value { return Text(t.UTC().Format("2006-01-02T15:04:05.999999Z")) }

// appendLiteral uses E'…', which reads the same whatever the server's
// standard_conforming_strings.
func (v Value) appendLiteral(dst []byte) []byte {
	if v.kind == kindNull {
		return append(dst, "NULL"...)
	}
	return append(v.appendEscaped(append(dst, "E'"...), false), '\'')
}

// appendElement appends v as it stands inside an array literal.
func (v Value) appendElement(dst []byte) []byte {
	switch v.kind {
	case kindNull:
		return append(dst, "NULL"...)
	case kindText:
		return append(v.appendEscaped(append(dst, '"'), true), '"')
	default:
		return v.appendEscaped(dst, true)
	}
}

// appendEscaped is the only place where a user's text enters SQL. An array
// element is read twice, as a string and as an element, so it is escaped twice.
func (v Value) appendEscaped(dst []byte, inArray bool) []byte {
	backslash, quote := `\\`, `"`
	if inArray {
		backslash, quote = `\\\\`, `\\"`
	}
	switch v.kind {
	case kindBytes:
		return hex.AppendEncode(append(append(dst, backslash...), 'x'), v.data)
	case kindUUID:
		return hex.AppendEncode(dst, v.data)
	case kindInt:
		return strconv.AppendInt(dst, v.number, 10)
	case kindInterval: // PostgreSQL 14 takes only 32 bits in each field
		const minute = 60_000_000
		dst = append(strconv.AppendInt(dst, v.number/minute, 10), "min "...)
		return append(strconv.AppendInt(dst, v.number%minute, 10), "us"...)
	default:
	}
	for i, c := range v.text {
		switch {
		case c == '\\':
			dst = append(dst, backslash...)
		case c == '"':
			dst = append(dst, quote...)
		case c == '\'':
			dst = append(dst, `''`...)
		case c == 0, c == utf8.RuneError && !strings.HasPrefix(v.text[i:], "\uFFFD"):
			// Not text. A raw NUL would cut the query short; the server refuses this one.
			dst = append(dst, `\000`...)
		case c < utf8.RuneSelf:
			dst = append(dst, byte(c))
		default: // ASCII reads the same in every client_encoding
			dst = hex.AppendEncode(append(dst, `\U00`...), []byte{byte(c >> 16), byte(c >> 8), byte(c)})
		}
	}
	return dst
}

func sizeOf(values []Value) (n int) {
	for _, v := range values {
		n += len(v.text) + len(v.data)
	}
	return n
}
