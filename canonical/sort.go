package canonical

import (
	"cmp"
	"unicode/utf8"
)

// fewNames is the size up to which insertion is the fastest sort.
const fewNames = 16

// memberAlphabet puts the first bytes of U+E000 to U+FFFF last, as utf16Rank does.
var memberAlphabet = newAlphabet(map[byte]uint16{'"': terminator, '\\': escape, 0xEE: letters - 2, 0xEF: letters - 1})

// sortNames sorts the offsets of one object's member names. It reports whether
// any moved, and the offset of a name that repeats an earlier one, or 0.
func sortNames(src []byte, names []uint32) (moved bool, repeat int) {
	if len(names) > fewNames {
		return sortManyNames(src, names)
	}
	for i := 1; i < len(names); i++ {
		name, j := names[i], i
		for ; j > 0; j-- {
			order := compareNames(src, names[j-1], name)
			if order < 0 {
				break
			}
			if order == 0 {
				return moved, int(name)
			}
			names[j], moved = names[j-1], true
		}
		names[j] = name
	}
	return moved, 0
}

func sortManyNames(src []byte, names []uint32) (moved bool, repeat int) {
	radixSort(src, names, len(`"`), memberAlphabet, func(a, b uint32) int { return compareNames(src, a, b) })
	for i := 1; i < len(names); i++ {
		a, b := names[i-1], names[i]
		if compareNames(src, a, b) == 0 {
			return moved, int(max(a, b))
		}
		moved = moved || a > b
	}
	return moved, 0
}

// compareNames orders the checked strings at two offsets by their UTF-16 code
// units, as RFC 8785 asks.
func compareNames(src []byte, a, b uint32) int {
	for i, j := int(a)+1, int(b)+1; ; i, j = i+1, j+1 {
		x, y := src[i], src[j]
		if !plain[x] || !plain[y] {
			return compareRunes(src, i, j)
		}
		if x != y {
			return int(x) - int(y)
		}
	}
}

func compareRunes(src []byte, i, j int) int {
	for {
		var x, y rune
		x, i = nextRune(src, i)
		y, j = nextRune(src, j)
		if x != y || x == endOfString {
			return cmp.Compare(utf16Rank(x), utf16Rank(y))
		}
	}
}

// utf16Rank moves U+E000 to U+FFFF after the characters that need surrogates.
func utf16Rank(r rune) rune {
	if 0xE000 <= r && r <= 0xFFFF {
		return r + utf8.MaxRune
	}
	return r
}
