package ledger

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"hash/crc32"
	"time"

	"github.com/google/uuid"
)

// cursor is the last receipt of a page. It also carries the list's lower bound,
// which an age such as "24h" would otherwise move from page to page.
type cursor struct {
	Version   uint8
	At, Since int64 // microseconds
	ID        uuid.UUID
}

const cursorVersion = 1

func newCursor(last Receipt, since time.Time) cursor {
	return cursor{Version: cursorVersion, At: last.At.UnixMicro(), Since: since.Add(time.Microsecond - 1).UnixMicro(), ID: last.ID}
}

func (c cursor) at() time.Time    { return time.UnixMicro(c.At) }
func (c cursor) since() time.Time { return time.UnixMicro(c.Since) }

// String ends in a checksum, so that a damaged cursor is refused rather than
// taken for another place in the list.
func (c cursor) String() string {
	raw, _ := binary.Append(nil, binary.BigEndian, c) // c has a fixed size
	return base64.RawURLEncoding.EncodeToString(binary.BigEndian.AppendUint32(raw, crc32.ChecksumIEEE(raw)))
}

func parseCursor(s string) (c cursor, err error) {
	raw, err := base64.RawURLEncoding.DecodeString(s)
	err = cmp.Or(err, binary.Read(bytes.NewReader(raw), binary.BigEndian, &c), checkTime("", c.at()), checkTime("", c.since()))
	if err != nil || c.Version != cursorVersion || c.String() != s {
		return c, invalid("cursor is not the next_cursor of a page")
	}
	return c, nil
}
