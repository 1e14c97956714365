package chiidem

import (
	"bytes"
	"io"
	"net/http"
	"os"
)

// maxSpooled is the most of one upload that waits in a file.
const maxSpooled = 1 << 30

// awaitBody lets r's body arrive before a transaction begins, so that a slow
// client holds no connection to the database. What is past limit waits in a
// file, which done removes. The handler reads the same bytes and the same error
// as it would have, and decides itself what is too large.
func awaitBody(r *http.Request, limit int64) (done func()) {
	done = func() {}
	if held, ok := r.Body.(*heldBody); ok && held.whole != nil || r.Body == nil || r.Body == http.NoBody {
		return done
	}
	if _, err := takeBody(r, limit); err != nil {
		return done // it has ended, or broken off
	}
	file, err := os.CreateTemp("", "chiidem-upload-")
	if err != nil {
		return done // the rest arrives during the transaction
	}
	held, _ := r.Body.(*heldBody)
	chunk := make([]byte, chunkSize)
	size, rest := int64(0), held.rest
	for size < maxSpooled {
		part, readErr := fill(chunk, rest)
		n, writeErr := file.Write(part)
		size += int64(n)
		if readErr != nil {
			rest = failedReader{readErr}
		}
		if readErr != nil || writeErr != nil {
			rest = io.MultiReader(bytes.NewReader(part[n:]), rest)
			break
		}
	}
	held.rest = io.MultiReader(io.NewSectionReader(file, 0, size), rest)
	return func() {
		file.Close()
		os.Remove(file.Name())
	}
}
