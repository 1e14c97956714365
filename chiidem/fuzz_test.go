package chiidem

import (
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"
)

// FuzzKey checks the parser against the grammar, written as patterns.
func FuzzKey(f *testing.F) {
	for _, seed := range []string{"k", ` "a\"b\\c" `, `"`, `""`, `"a"b`, `"\n"`, `"a";v=1`, "a, a", "é\xff", "a\x00", "\u0085", strings.Repeat("é", 255), strings.Repeat("x", 256)} {
		f.Add(seed)
	}
	var (
		quoted = regexp.MustCompile(`^"((?:[^"\\]|\\["\\])*)"(?:; *[a-z*][-a-z0-9_.*]*(?:=(?:"(?:[^"\\]|\\["\\])*"|[^\s",;]+))?)*$`)
		text   = regexp.MustCompile(`^\P{Cc}{1,255}$`)
		escape = strings.NewReplacer(`"`, `\"`, `\`, `\\`)
		undo   = strings.NewReplacer(`\"`, `"`, `\\`, `\`)
		c      = defaults()
	)
	f.Fuzz(func(t *testing.T, value string) {
		want := strings.Trim(value, " \t")
		if inside := quoted.FindStringSubmatch(want); inside != nil {
			want = undo.Replace(inside[1])
		} else if strings.HasPrefix(want, `"`) {
			want = ""
		}
		valid := utf8.ValidString(want) && text.MatchString(want)

		key, err := c.parseKey(value)
		if strings.Contains(value, ",") && err == nil && key != want { // lines that were joined
			valid, want = strings.Count(value, key)+strings.Count(value, escape.Replace(key)) >= 2, key
		} else if joined, err := c.parseKey(value + ", " + value); valid && (err != nil || joined != key) {
			t.Fatalf("%q twice: got %q, %v", value, joined, err)
		}
		if (err == nil) != valid || valid && key != want {
			t.Fatalf("%q: got %q, %v; want %q, valid %t", value, key, err, want, valid)
		}
		if again, err := c.parseKey(`"` + escape.Replace(key) + `"`); valid && (err != nil || again != key) {
			t.Fatalf("%q in quotes: got %q, %v", key, again, err)
		}
	})
}

// FuzzStoredHeader checks that any header comes back as it was, that half of one
// is never taken for the whole, and that any bytes are safe to decode.
func FuzzStoredHeader(f *testing.F) {
	f.Add([]byte("\x04\x04Link\x01a\x02bc\x00\x01X"), "Vary", "a\n\nb", true)
	f.Add([]byte("\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01"), "", "", false)
	f.Add([]byte("\x02\x7f"), "\x00\xff", strings.Repeat("\n", 200), true)
	f.Fuzz(func(t *testing.T, data []byte, name, values string, added bool) {
		h, _ := decodeHeader(data) // damaged ones are nil
		h = append(h, field{name, added, strings.Split(values, "\n")}, field{name: name})
		encoded := h.encode()
		back, err := decodeHeader(encoded)
		if err != nil || !slices.EqualFunc(h, back, func(a, b field) bool {
			return a.name == b.name && a.added == b.added && slices.Equal(a.values, b.values)
		}) {
			t.Fatalf("%v came back as %v, %v", h, back, err)
		}
		if cut, err := decodeHeader(encoded[:len(encoded)-1]); err == nil {
			t.Fatalf("%v, cut short, was read as %v", h, cut)
		}
	})
}
