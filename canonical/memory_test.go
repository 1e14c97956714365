package canonical_test

import (
	"math"
	"runtime"
	"strings"
	"testing"

	"github.com/chiidem/idempotency/canonical"
)

// fewestAllocs takes the best of several calls, because a sync.Pool may drop
// its scratch at any time, and under the race detector often does.
func fewestAllocs(f func()) float64 {
	fewest := math.Inf(1)
	for range 30 {
		fewest = min(fewest, testing.AllocsPerRun(1, f))
	}
	return fewest
}

func allocatedBytes(f func()) int {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return int(after.TotalAlloc - before.TotalAlloc)
}

func TestJSONAllocatesOnlyItsResult(t *testing.T) {
	for _, src := range [][]byte{[]byte(smallOrder), largeOrder(), []byte(list("1e20", 1000))} {
		if n := fewestAllocs(func() { _, _ = canonical.JSON(src) }); n != 1 {
			t.Errorf("%.30s: %v allocations, want 1", src, n)
		}
	}
}

func TestFingerprintOfASmallRequestDoesNotAllocate(t *testing.T) {
	for _, r := range []canonical.Request{
		post(jsonType+"; charset=utf-8", smallOrder),
		ignoring(smallOrder, "items.quantity"),
		post(formType, "b=1&a=2"),
		target("/caf%c3%a9", "b=1&a=2"),
	} {
		if n := fewestAllocs(func() { r.Fingerprint() }); n != 0 {
			t.Errorf("%.30s?%s: %v allocations", r.Body, r.Query, n)
		}
	}
}

func TestFingerprintAllocatesAtMostTwiceTheBody(t *testing.T) {
	const fixed = 100 << 10 // a new scratch and its output buffer
	for _, shape := range shapes {
		r := post(shape.contentType, shape.build(1e6))
		if n := allocatedBytes(func() { r.Fingerprint() }); n > 2*len(r.Body)+fixed {
			t.Errorf("%s: %d bytes for a body of %d", shape.name, n, len(r.Body))
		}
	}
}

func TestGzipPastTheLimitIsNeverHeld(t *testing.T) {
	const limit = 2 << 20
	r := encoded("gzip", gzipped(strings.Repeat(" ", limit+1)), limit)
	if n := allocatedBytes(func() { r.Fingerprint() }); n > limit/8 {
		t.Errorf("%d bytes allocated", n)
	}
}

func TestThePoolKeepsNoLargeBuffer(t *testing.T) {
	liveBytes := func() int {
		var stats runtime.MemStats
		runtime.GC() // a pool's content survives one collection
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	before := liveBytes()
	post(jsonType, "["+strings.Repeat("1", 2e6)+","+list(`{"a":0,"":0}`, 2e6)+"]").Fingerprint()
	if kept := liveBytes() - before; kept > 1e6 {
		t.Errorf("%d bytes are still held", kept)
	}
}
