package canonical

import "slices"

// An alphabet gives each byte its place in the order of names.
type alphabet [256]uint16

const (
	terminator = 0   // the name has ended
	letters    = 257 // the terminator, then one place for each byte
	escape     = letters

	// Below this many names, or past this many shared bytes, comparing is cheaper.
	minRadixNames = 64
	maxRadixDepth = 64
)

func newAlphabet(exceptions map[byte]uint16) *alphabet {
	var a alphabet
	for c := range a {
		a[c] = uint16(c) + 1
	}
	for c, place := range exceptions {
		a[c] = place
	}
	return &a
}

// radixSort sorts the offsets of names that agree on their first depth bytes,
// in place and in linear time. It leaves names that hold an escape to compare.
// Equal names that it sorts itself end up in the order they were sent.
func radixSort[T text](src T, names []uint32, depth int, a *alphabet, compare func(a, b uint32) int) {
	if len(names) < minRadixNames || depth > maxRadixDepth {
		slices.SortFunc(names, compare)
		return
	}
	letter := func(name uint32) uint16 {
		if i := int(name) + depth; i < len(src) {
			return a[src[i]]
		}
		return terminator
	}

	var next, end [letters + 1]uint32
	for _, name := range names {
		end[letter(name)]++
	}
	if end[escape] > 0 {
		slices.SortFunc(names, compare)
		return
	}
	for l := 1; l < letters; l++ {
		next[l] = end[l-1]
		end[l] += end[l-1]
	}
	for l := range letters {
		for next[l] < end[l] {
			// Each swap settles one name. Sweeping on, rather than following the
			// name it displaced, lets the processor overlap the cache misses.
			for i := next[l]; i < end[l]; i++ {
				home := &next[letter(names[i])]
				names[i], names[*home] = names[*home], names[i]
				*home++
			}
		}
	}

	slices.Sort(names[:end[terminator]])
	for l := 1; l < letters; l++ {
		if group := names[end[l-1]:end[l]]; len(group) > 1 {
			radixSort(src, group, depth+1, a, compare)
		}
	}
}
