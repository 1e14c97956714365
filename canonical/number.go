package canonical

import (
	"bytes"
	"slices"
	"strconv"
)

const (
	// RFC 8785 writes 0.d × 10^point without an exponent for these points.
	minPlainPoint = -5
	maxPlainPoint = 21
	// maxShortExponent is the most digits whose value safely fits an int64.
	maxShortExponent = 18
	// maxGrowth bounds how much longer than its source a canonical number is.
	maxGrowth = 21
)

// number checks the number at start and returns the offset after it.
func (d *document) number(start int) int {
	src, i := d.src, start
	if src[i] == '-' {
		i++
	}
	if at(src, i) == '0' {
		i++
	} else {
		i = d.digits(i)
	}
	if at(src, i) == '.' {
		i = d.digits(i + 1)
	}
	exponent := at(src, i)|0x20 == 'e'
	if exponent {
		if i++; at(src, i) == '+' || at(src, i) == '-' {
			i++
		}
		i = d.digits(i)
	}
	if i != failed && (exponent || i-start > maxPlainPoint) {
		d.growth += growth(src[start:i])
	}
	return i
}

func (d *document) digits(start int) int {
	if end := skipDigits(d.src, start); end > start {
		return end
	}
	return d.expected(start, "a digit")
}

// growth returns at least the bytes that number gains in canonical form. It is
// exact for short numbers, where a guess would multiply the memory reserved.
func growth(number []byte) int {
	const long = 64
	if len(number) > long {
		return maxGrowth
	}
	var buf [long + maxGrowth]byte
	return max(0, len(appendNumber(buf[:0], number))-len(number))
}

// number prints the number at start and returns the offset after it.
func (p *printer) number(buf []byte, start int) ([]byte, int) {
	src := p.src
	i := skipDigits(src, start+1)
	if at(src, i) == '.' {
		i = skipDigits(src, i+1)
	}
	if at(src, i)|0x20 == 'e' {
		i = skipDigits(src, i+2)
	} else if i-start <= maxPlainPoint && src[start] > '0' && (src[i-1] != '0' || skipDigits(src, start) == i) {
		return append(buf, src[start:i]...), i // most numbers are canonical as sent
	}
	if p.hash != nil {
		buf = slices.Grow(buf, i-start+maxGrowth) // once, however long the number
	}
	return appendNumber(buf, src[start:i]), i
}

// appendNumber appends a checked number in the layout of RFC 8785, with every
// significant digit kept.
func appendNumber(buf, number []byte) []byte {
	negative := number[0] == '-'
	if negative {
		number = number[1:]
	}
	digits, point, exponent := splitNumber(number)
	if digits.len() == 0 {
		return append(buf, '0')
	}
	if negative {
		buf = append(buf, '-')
	}

	sign := int64(1)
	if at(exponent, 0) == '-' {
		sign = -1
	}
	for len(exponent) > 0 && exponent[0] < '1' { // a sign or a leading zero
		exponent = exponent[1:]
	}
	if len(exponent) > maxShortExponent {
		return appendSum(digits.appendScientific(buf, sign < 0), exponent, sign*(point-1))
	}
	var shift int64
	for _, c := range exponent {
		shift = shift*10 + int64(c-'0')
	}
	point += sign * shift

	const zeros = "00000000000000000000"
	switch n := int64(digits.len()); {
	case point < minPlainPoint || point > maxPlainPoint:
		return strconv.AppendInt(digits.appendScientific(buf, point < 0), max(point-1, 1-point), 10)
	case point <= 0:
		return digits.append(append(append(buf, "0."...), zeros[:-point]...))
	case point >= n:
		return append(digits.append(buf), zeros[:point-n]...)
	default:
		return slices.Insert(digits.append(buf), len(buf)+int(point), '.')
	}
}

// A significand is a number's digits, from the first to the last that is not
// zero, in the two pieces that lay either side of its decimal point.
type significand struct{ whole, fraction []byte }

func (s significand) len() int { return len(s.whole) + len(s.fraction) }

func (s significand) append(buf []byte) []byte {
	return append(append(buf, s.whole...), s.fraction...)
}

// appendScientific appends all of d.ddde±x that comes before x.
func (s significand) appendScientific(buf []byte, negativeExponent bool) []byte {
	point := len(buf) + 1
	if buf = s.append(buf); len(buf) > point {
		buf = slices.Insert(buf, point, '.')
	}
	if negativeExponent {
		return append(buf, "e-"...)
	}
	return append(buf, "e+"...)
}

// splitNumber takes an unsigned number apart into 0.digits × 10^(point+exponent).
func splitNumber(number []byte) (digits significand, point int64, exponent []byte) {
	i := skipDigits(number, 0)
	whole, fraction := number[:i], number[:0]
	if at(number, i) == '.' {
		i = skipDigits(number, i+1)
		fraction = number[len(whole)+1 : i]
	}
	if i < len(number) {
		exponent = number[i+1:]
	}

	point = int64(len(whole))
	if whole[0] == '0' {
		rest := bytes.TrimLeft(fraction, "0")
		whole, fraction, point = nil, rest, int64(len(rest)-len(fraction))
	}
	if fraction = bytes.TrimRight(fraction, "0"); len(fraction) == 0 {
		whole = bytes.TrimRight(whole, "0")
	}
	return significand{whole, fraction}, point, exponent
}

// appendSum appends digits + n, where n is much the smaller. Unlike math/big,
// it takes linear time.
func appendSum(buf, digits []byte, n int64) []byte {
	start := len(buf)
	buf = append(buf, digits...)
	for i := len(buf) - 1; i >= start && n != 0; i-- {
		n += int64(buf[i] - '0')
		digit := (n%10 + 10) % 10
		buf[i], n = '0'+byte(digit), (n-digit)/10
	}
	if n > 0 {
		return slices.Insert(buf, start, '1')
	}
	return append(buf[:start], bytes.TrimLeft(buf[start:], "0")...)
}

func skipDigits(src []byte, i int) int {
	for isDigit(at(src, i)) {
		i++
	}
	return i
}

func isDigit(c byte) bool { return c-'0' < 10 }
