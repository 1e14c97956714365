package ledger

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/google/uuid"
)

const (
	// maxName, in characters, lets a tenant and one more name fit an index entry.
	maxName = 255
	// maxNote bounds an error, a reason or a route.
	maxNote = 4096
)

// checkText refuses what PostgreSQL's text cannot hold, or holds past limit.
func checkText(field, s string, limit int) error {
	switch {
	case !utf8.ValidString(s):
		return invalid("%s is not valid UTF-8", field)
	case strings.IndexByte(s, 0) >= 0:
		return invalid("%s contains a NUL byte", field)
	case len(s) > limit && utf8.RuneCountInString(s) > limit:
		return invalid("%s is longer than %d characters", field, limit)
	}
	return nil
}

func requireText(field, s string, limit int) error {
	if s == "" {
		return invalid("%s is empty", field)
	}
	return checkText(field, s, limit)
}

func checkTenant(tenant string) error { return requireText("tenant", tenant, maxName) }

func checkKey(tenant, key string) error {
	return cmp.Or(checkTenant(tenant), requireText("key", key, maxNote))
}

// storable mends text that only describes a record and must never stop it
// from being written.
func storable(s string, limit int) string {
	if checkText("", s, limit) == nil {
		return s
	}
	runes := []rune(strings.ReplaceAll(s[:min(len(s), limit*utf8.UTFMax+1)], "\x00", "\uFFFD"))
	if len(runes) > limit {
		runes = append(runes[:limit-1], '…')
	}
	return string(runes)
}

// digest hashes parts so that no two lists of them collide. Stored records and
// the locks of running processes are named by it, so it never changes.
func digest(parts ...string) [sha256.Size]byte {
	framed := make([]byte, 0, 256)
	for _, part := range parts {
		framed = append(binary.AppendUvarint(framed, uint64(len(part))), part...)
	}
	return sha256.Sum256(framed)
}

// newID makes a fencing token or a receipt's ID. They are made here, not in the
// database, so that a statement that is sent twice can know its own work.
// Version 7 keeps inserts at one end of an index.
func newID() (id uuid.UUID) {
	binary.BigEndian.PutUint64(id[:], uint64(time.Now().UnixMilli())<<16)
	_, _ = rand.Read(id[6:]) // never fails
	id[6], id[8] = 0x70|id[6]&0x0f, 0x80|id[8]&0x3f
	return id
}
