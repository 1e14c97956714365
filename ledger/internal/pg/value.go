package pg

import (
	"database/sql/driver"
	"encoding/hex"
	"strconv"
	"time"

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
	kindSize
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

// Expect follows a job's arguments, and says that its answer has about n bytes.
func Expect(n int) Value { return Value{kind: kindSize, number: int64(n)} }

// bound is v as a parameter. Both drivers pass a string on as it is, whatever
// the parameter's type.
func (v Value) bound() driver.Value {
	switch v.kind {
	case kindNull:
		return nil
	case kindText:
		return v.text
	case kindBytes:
		return v.data
	default:
		return string(v.appendElement(make([]byte, 0, 32)))
	}
}

// appendElement appends v as it stands in the text of an array.
func (v Value) appendElement(dst []byte) []byte {
	switch v.kind {
	case kindText:
		dst = append(dst, '"')
		for i := range len(v.text) {
			if v.text[i] == '"' || v.text[i] == '\\' {
				dst = append(dst, '\\')
			}
			dst = append(dst, v.text[i])
		}
		return append(dst, '"')
	case kindBytes:
		return hex.AppendEncode(append(dst, `\\x`...), v.data)
	case kindUUID:
		return hex.AppendEncode(dst, v.data)
	case kindInt:
		return strconv.AppendInt(dst, v.number, 10)
	case kindInterval: // PostgreSQL 14 takes only 32 bits in each field
		const minute = 60_000_000
		dst = append(strconv.AppendInt(dst, v.number/minute, 10), "min "...)
		return append(strconv.AppendInt(dst, v.number%minute, 10), "us"...)
	default:
		return append(dst, "NULL"...)
	}
}

// sizeOf is about how many bytes values send and expect.
func sizeOf(values []Value) (n int) {
	for _, v := range values {
		if n += len(v.text) + len(v.data); v.kind == kindSize {
			n += int(v.number)
		}
	}
	return n
}
