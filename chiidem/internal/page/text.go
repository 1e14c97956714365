package page

import (
	"bytes"
	"encoding/json"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// visible spells out the characters that would hide or reorder text, so that
// one key cannot pass for another. The template does the escaping for HTML.
func visible(s string) string {
	var out strings.Builder
	for _, r := range s {
		if unicode.IsPrint(r) {
			out.WriteRune(r)
		} else {
			out.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return out.String()
}

// result shows the beginning of an effect's result, which can run to 1 MiB.
func result(text json.RawMessage) string {
	const limit = 2000
	var compact bytes.Buffer
	if json.Compact(&compact, text) != nil || compact.String() == "null" {
		return ""
	}
	if compact.Len() <= limit {
		return visible(compact.String())
	}
	return visible(strings.ToValidUTF8(compact.String()[:limit], "")) + "… (" + number(int64(compact.Len())) + " bytes in all)"
}

func number(n int64) string {
	digits := strconv.FormatInt(n, 10)
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

func times(n int64) string {
	if n == 1 {
		return "once"
	}
	return number(n) + " times"
}

func stamp(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05.000") }
