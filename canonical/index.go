package canonical

import "bytes"

// An index remembers the sorted member order of each object that was sent in
// another order. It lives in one slice that is sized up front and never grows:
//
//	| buckets | names of the open objects →   ← records |
//
// A name is the offset of its opening quote. A record is an object's offset,
// a link to the next record in its bucket, and its names, the last one marked.
type index struct {
	cells []uint32
	top   int // end of the open objects' names
	floor int // start of the records
}

const (
	bucketSpan   = 64 // bytes of text to a bucket, which so holds at most 16 records
	recordHeader = 2
	lastName     = 1 << 31
)

func (x *index) reset(src []byte) {
	// A member needs a colon, and a record needs a brace and two members. Strings
	// can inflate both counts, but no text is denser than {"a":…,"":0}, with
	// four cells to eleven bytes.
	members := bytes.Count(src, []byte{':'})
	records := min(bytes.Count(src, []byte{'{'}), members/2)
	buckets := len(src)/bucketSpan + 1

	x.cells = resize(x.cells, buckets+min(members+records*recordHeader, (len(src)/11+1)*4))
	x.top, x.floor = buckets, len(x.cells)
	clear(x.cells[:buckets])
}

func (x *index) push(name int) {
	x.cells[x.top] = uint32(name)
	x.top++
}

// record keeps the names pushed since base as the order of the object at start.
func (x *index) record(start, base int) {
	names, end := x.cells[base:x.top], x.floor
	x.floor -= recordHeader + len(names)
	record, bucket := x.cells[x.floor:end], &x.cells[start/bucketSpan]

	copy(record[recordHeader:], names) // first, because the two can overlap
	record[len(record)-1] |= lastName
	record[0], record[1] = uint32(start), *bucket
	*bucket = uint32(x.floor)
}

// order returns the cells that begin with the sorted names of the object at
// start, or nil if it was sent in order.
func (x *index) order(start int) []uint32 {
	for r := x.cells[start/bucketSpan]; r != 0; r = x.cells[r+1] {
		if x.cells[r] == uint32(start) {
			return x.cells[r+recordHeader:]
		}
	}
	return nil
}
