package ledger

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"hash/crc32"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

// place is how far a follower has come. Users store it, so its form never changes.
type place struct {
	// Position is the number of the feed's receipts that are behind it.
	Position int64
	// Start and Token are those of the batch that holds the last of them.
	Start int64
	Token uuid.UUID
	// PruneMark was the feed's when the follower began, or last accepted a loss.
	PruneMark int64
}

// placeVersion also keeps a list's cursor apart, and a dash from the first letter.
const placeVersion = 2

// cursor ends in a checksum that covers the feed, so that one that is damaged or
// another tenant's is refused.
func (p place) cursor(feed string) string {
	raw, _ := binary.Append([]byte{placeVersion}, binary.BigEndian, p) // p has a fixed size
	return base64.RawURLEncoding.EncodeToString(binary.BigEndian.AppendUint32(raw, crc32.ChecksumIEEE(append([]byte(feed), raw...))))
}

func parsePlace(feed, cursor string) (p place, err error) {
	raw, _ := base64.RawURLEncoding.DecodeString(cursor) // what is damaged fails the test below
	err = binary.Read(bytes.NewReader(raw[min(1, len(raw)):]), binary.BigEndian, &p)
	if err != nil || p.cursor(feed) != cursor || p.Start < 0 || p.Position < p.Start || p.Position-p.Start > 2*store.BatchSize {
		return p, invalid("cursor is not a next_cursor of this feed")
	}
	return p, nil
}
