package canonical

import "cmp"

// endOfName sorts before every byte of a name.
const endOfName = -1

var fieldAlphabet = newAlphabet(map[byte]uint16{'&': terminator, '=': terminator, '%': escape, '+': ' ' + 1})

// validForm reports whether a query or URL-encoded form has only one reading.
// Servers disagree on whether a semicolon separates fields.
func validForm[T text](form T) bool {
	for i := range len(form) {
		if form[i] == ';' {
			return false
		}
	}
	return len(form) <= maxIndexed && validEscapes(form)
}

// appendForm appends a valid form with its fields sorted by name and escaped
// in one way. Fields of one name keep their order.
func appendForm[T text](buf []byte, form T, s *scratch, out sink) []byte {
	s.fields = fieldStarts(s.fields, form)
	radixSort(form, s.fields, 0, fieldAlphabet, func(a, b uint32) int { return compareFields(form, a, b) })

	for n, start := range s.fields {
		if n > 0 {
			buf = append(buf, '&')
		}
		for i, inName := int(start), true; i < len(form) && form[i] != '&'; buf = out.spill(buf) {
			if inName && form[i] == '=' {
				buf, i, inName = append(buf, '='), i+1, false
				continue
			}
			var c byte
			c, i = formByte(form, i)
			buf = appendPercent(buf, c)
		}
	}
	return buf
}

// fieldStarts returns the offset of each field that is not empty. It counts
// them first, because growing the slice would cost several times its size.
func fieldStarts[T text](starts []uint32, form T) []uint32 {
	n := 0
	for i := range len(form) {
		if startsField(form, i) {
			n++
		}
	}
	starts = resize(starts, n)[:0]
	for i := range len(form) {
		if startsField(form, i) {
			starts = append(starts, uint32(i))
		}
	}
	return starts
}

func startsField[T text](form T, i int) bool {
	return form[i] != '&' && (i == 0 || form[i-1] == '&')
}

// compareFields orders two fields by decoded name, then by position.
func compareFields[T text](form T, a, b uint32) int {
	i, j := int(a), int(b)
	for {
		var x, y int
		x, i = nameByte(form, i)
		y, j = nameByte(form, j)
		if x != y {
			return x - y
		}
		if x == endOfName {
			return cmp.Compare(a, b)
		}
	}
}

func nameByte[T text](form T, i int) (c, next int) {
	if i == len(form) || form[i] == '&' || form[i] == '=' {
		return endOfName, i
	}
	b, next := formByte(form, i)
	return int(b), next
}

func formByte[T text](form T, i int) (c byte, next int) {
	if form[i] == '+' {
		return ' ', i + 1
	}
	return unpercent(form, i)
}
