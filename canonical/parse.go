package canonical

import (
	"bytes"
	"fmt"
	"unicode/utf8"
)

const (
	maxDepth = 1000
	// failed stands in for an offset once document.err is set.
	failed = -1
)

// A document is a checked JSON text and the order of its objects' members.
// Parsing copies nothing, and printing then copies each byte once, however
// deep the unsorted objects nest.
type document struct {
	index
	src    []byte
	start  int // offset of the top-level value
	growth int // how much longer than src the canonical form can be
	err    error
}

func (d *document) parse(src []byte) error {
	d.src, d.start, d.growth = src, valueStart(src), 0
	if len(src) > maxIndexed {
		d.fail(maxIndexed, "text reaches 2 GiB")
		return d.err
	}
	d.reset(src)
	i := d.value(d.start, 0)
	if i != failed {
		if i = skipSpace(src, i); i == len(src) {
			return nil
		}
		d.expected(i, "the end of the text")
	}
	return d.err
}

// value checks the value at offset i and, like its siblings below, returns
// the offset after it.
func (d *document) value(i, depth int) int {
	switch c := at(d.src, i); {
	case c == '"':
		return d.string(i)
	case c == '-' || isDigit(c):
		return d.number(i)
	case (c == '{' || c == '[') && depth == maxDepth:
		return d.fail(i, "nesting past 1000 levels")
	case c == '{':
		return d.object(i, depth+1)
	case c == '[':
		return d.array(i, depth+1)
	case c == 't':
		return d.literal(i, "true")
	case c == 'f':
		return d.literal(i, "false")
	case c == 'n':
		return d.literal(i, "null")
	}
	return d.expected(i, "a value")
}

func (d *document) object(start, depth int) int {
	src, base := d.src, d.top
	i := skipSpace(src, start+1)
	if at(src, i) == '}' {
		return i + 1
	}
	for {
		name := i
		if at(src, i) != '"' {
			return d.expected(i, "a member name")
		}
		if i = d.string(i); i == failed {
			return failed
		}
		if i = skipSpace(src, i); at(src, i) != ':' {
			return d.expected(i, "':'")
		}
		d.push(name)
		if i = d.value(skipSpace(src, i+1), depth); i == failed {
			return failed
		}
		if i = skipSpace(src, i); at(src, i) != ',' {
			break
		}
		i = skipSpace(src, i+1)
	}
	if at(src, i) != '}' {
		return d.expected(i, "',' or '}'")
	}

	moved, repeat := sortNames(src, d.cells[base:d.top])
	if repeat != 0 {
		name := appendUnquoted(nil, src, repeat, maxQuotedName)
		return d.fail(repeat, fmt.Sprintf("repeated member %q", name))
	}
	if moved {
		d.record(start, base)
	}
	d.top = base
	return i + 1
}

// maxQuotedName is how many bytes of a member's name an error shows.
const maxQuotedName = 128

func (d *document) array(start, depth int) int {
	src := d.src
	i := skipSpace(src, start+1)
	if at(src, i) == ']' {
		return i + 1
	}
	for {
		if i = d.value(i, depth); i == failed {
			return failed
		}
		if i = skipSpace(src, i); at(src, i) != ',' {
			break
		}
		i = skipSpace(src, i+1)
	}
	if at(src, i) != ']' {
		return d.expected(i, "',' or ']'")
	}
	return i + 1
}

func (d *document) literal(i int, word string) int {
	for k := range len(word) {
		if at(d.src, i+k) != word[k] {
			return d.expected(i+k, word)
		}
	}
	return i + len(word)
}

func (d *document) fail(i int, cause string) int {
	d.err = fmt.Errorf("canonical: invalid JSON at byte %d: %s", i, cause)
	return failed
}

func (d *document) expected(i int, want string) int {
	if isWide(d.src) {
		return d.fail(0, "text is UTF-16 or UTF-32, expected UTF-8")
	}
	found := "end of text"
	if r, size := utf8.DecodeRune(d.src[i:]); r == utf8.RuneError && size == 1 {
		found = fmt.Sprintf("byte %#x", d.src[i])
	} else if size > 0 {
		found = fmt.Sprintf("%q", r)
	}
	return d.fail(i, "unexpected "+found+", expected "+want)
}

// isWide recognises UTF-16 and UTF-32 by a byte-order mark or by the zero
// byte that they put beside an ASCII character.
func isWide(src []byte) bool {
	if len(src) < 2 || len(src)%2 != 0 {
		return false
	}
	head := string(src[:2])
	return head == "\xff\xfe" || head == "\xfe\xff" || src[0] == 0 || src[1] == 0
}

// valueStart returns the offset after any byte-order mark and white space.
func valueStart(src []byte) int {
	rest := bytes.TrimPrefix(src, []byte("\ufeff"))
	return skipSpace(src, len(src)-len(rest))
}

func skipSpace(src []byte, i int) int {
	const space uint64 = 1<<' ' | 1<<'\t' | 1<<'\n' | 1<<'\r'
	for uint(i) < uint(len(src)) && src[i] <= ' ' && space>>src[i]&1 != 0 {
		i++
	}
	return i
}

// at returns src[i], or 0 past the end.
func at(src []byte, i int) byte {
	if uint(i) < uint(len(src)) {
		return src[i]
	}
	return 0
}
