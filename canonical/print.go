package canonical

// A printer writes a parsed document in canonical form. Its methods take the
// output so far and the offset of a value, and return the longer output and
// the offset after the value.
type printer struct {
	*document
	sink
	ignore []string // paths of the members to leave out
	prefix string   // how the paths that reach the current value begin
	astray bool     // no path reaches the current value
}

func (p *printer) print(buf []byte, ignore []string) []byte {
	p.ignore, p.astray = ignore, len(ignore) == 0
	buf, _ = p.value(buf, p.start)
	return buf
}

func (p *printer) value(buf []byte, i int) ([]byte, int) {
	switch p.src[i] {
	case '"':
		return p.string(buf, i)
	case '{':
		return p.object(buf, i)
	case '[':
		return p.array(buf, i)
	case 't':
		return append(buf, "true"...), i + len("true")
	case 'f':
		return append(buf, "false"...), i + len("false")
	case 'n':
		return append(buf, "null"...), i + len("null")
	}
	return p.number(buf, i)
}

func (p *printer) array(buf []byte, start int) ([]byte, int) {
	src := p.src
	buf = append(buf, '[')
	i := skipSpace(src, start+1)
	for src[i] != ']' {
		buf, i = p.value(p.spill(buf), i)
		if i = skipSpace(src, i); src[i] == ',' {
			buf, i = append(buf, ','), skipSpace(src, i+1)
		}
	}
	return append(buf, ']'), i + 1
}

func (p *printer) object(buf []byte, start int) ([]byte, int) {
	src, order := p.src, p.order(start)
	buf = append(buf, '{')
	i, end := skipSpace(src, start+1), 0
	if src[i] == '}' {
		return append(buf, '}'), i + 1
	}
	for first, more := true, true; more; {
		if order != nil {
			i = int(order[0] &^ lastName)
		}
		if p.astray {
			buf, i = p.member(buf, i, first)
			first = false
		} else {
			buf, i, first = p.memberUnlessIgnored(buf, i, first)
		}
		i = skipSpace(src, i)
		end = max(end, i)
		if order != nil {
			more, order = order[0]&lastName == 0, order[1:]
		} else {
			more, i = src[i] == ',', skipSpace(src, i+1)
		}
	}
	return append(buf, '}'), end + 1
}

func (p *printer) member(buf []byte, i int, first bool) ([]byte, int) {
	if !first {
		buf = append(buf, ',')
	}
	buf, i = p.string(p.spill(buf), i)
	colon := skipSpace(p.src, i)
	return p.value(append(buf, ':'), skipSpace(p.src, colon+1))
}
