package retry

import (
	"crypto/sha256"
	"fmt"
	"net/url"
	"strings"
)

// maxKey suits the strictest convention.
const maxKey = 128

// Key derives an idempotency key from what an operation is, so that a client
// that restarts finds the same one:
//
//	Key("shop", "SO-10884", "v7") == "shop:SO-10884:v7"
//
// Each part is escaped as in a URL's query, so different parts never give the
// same key. The key is 1 to 128 ASCII characters: a longer or an empty one ends
// in "#" and a SHA-256 digest. Every release gives the same key for the same parts.
func Key(parts ...string) string {
	escaped := make([]string, len(parts))
	for i, part := range parts {
		escaped[i] = url.QueryEscape(part)
	}
	key := strings.Join(escaped, ":")
	if key != "" && len(key) <= maxKey {
		return key
	}
	// No escaped part holds a "#". The count tells no parts from an empty one.
	digest := fmt.Sprintf("#%x", sha256.Sum256(fmt.Appendf(nil, "%d:%s", len(parts), key)))
	return key[:min(len(key), maxKey-len(digest))] + digest
}
