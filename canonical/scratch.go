package canonical

import (
	"crypto/sha256"
	"hash"
	"sync"
)

const (
	// chunk is how much output gathers before it goes to the hash.
	chunk = 8 << 10
	// maxPooled is the size, in bytes, past which a buffer is not kept for reuse.
	maxPooled = 256 << 10
	// maxIndexed is the longest text whose offsets fit a cell and leave a bit spare.
	maxIndexed = 1<<31 - 1
)

// scratch is the working memory of one call.
type scratch struct {
	doc    document
	fields []uint32 // where each field of a form starts
	buf    []byte
	hash   hash.Hash
}

var scratches = sync.Pool{New: func() any { return &scratch{hash: sha256.New()} }}

func getScratch() *scratch { return scratches.Get().(*scratch) }

// release returns s to the pool without the caller's bytes or any large buffer.
func (s *scratch) release() {
	s.doc.src, s.doc.err = nil, nil
	if cap(s.doc.cells)*4 > maxPooled {
		s.doc.cells = nil
	}
	if cap(s.fields)*4 > maxPooled {
		s.fields = nil
	}
	if cap(s.buf) > maxPooled {
		s.buf = nil
	}
	scratches.Put(s)
}

// resize returns n cells of any content, reusing cells if it can.
func resize(cells []uint32, n int) []uint32 {
	if cap(cells) < n {
		return make([]uint32, n)
	}
	return cells[:n]
}

// A sink lets output of any length pass through a small buffer into a hash.
// Without a hash, the buffer keeps it all.
type sink struct{ hash hash.Hash }

// spill empties buf into the hash once it is worth a call.
func (s sink) spill(buf []byte) []byte {
	if len(buf) < chunk {
		return buf
	}
	return s.flush(buf)
}

func (s sink) flush(buf []byte) []byte {
	if s.hash == nil {
		return buf
	}
	s.hash.Write(buf)
	return buf[:0]
}

// append adds b to the output, sending a long b straight to the hash.
func (s sink) append(buf, b []byte) []byte {
	if len(b) < chunk || s.hash == nil {
		return append(buf, b...)
	}
	s.hash.Write(buf)
	s.hash.Write(b)
	return buf[:0]
}
