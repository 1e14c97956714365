package canonical

import (
	"strings"
	"unicode/utf8"
)

// memberUnlessIgnored is member for an object that an ignored path reaches.
// It also returns whether the object's output is still empty.
func (p *printer) memberUnlessIgnored(buf []byte, i int, first bool) (_ []byte, next int, empty bool) {
	outer, inner := p.prefix, ""
	for _, path := range p.ignore {
		rest, ok := strings.CutPrefix(path, outer)
		if ok {
			rest, ok = cutName(rest, p.src, i)
		}
		if ok && rest == "" {
			return buf, skipMember(p.src, i), first
		}
		if ok && rest[0] == '.' {
			inner = path[:len(path)-len(rest)+1]
		}
	}
	p.prefix, p.astray = inner, inner == ""
	buf, next = p.member(buf, i, first)
	p.prefix, p.astray = outer, false
	return buf, next, false
}

// cutName removes the text of the string at start from the front of path.
func cutName(path string, src []byte, start int) (rest string, ok bool) {
	for r, i := nextRune(src, start+1); r != endOfString; r, i = nextRune(src, i) {
		want, size := utf8.DecodeRuneInString(path)
		if size == 0 || r != want {
			return "", false
		}
		path = path[size:]
	}
	return path, true
}

// skipMember returns the offset of the comma or brace after the checked member at i.
func skipMember(src []byte, i int) int {
	for depth, quoted := 0, false; ; i++ {
		switch c := src[i]; {
		case c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted:
		case depth == 0 && (c == ',' || c == '}'):
			return i
		case c == '{' || c == '[':
			depth++
		case c == '}' || c == ']':
			depth--
		}
	}
}
