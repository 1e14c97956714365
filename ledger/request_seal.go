package ledger

import (
	"encoding/binary"
	"fmt"
	"strconv"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

// seal returns r, which may be nil, as it is to be stored. What is sealed is the
// header's length as a uvarint, the header and the body.
func (c *Claim) seal(r *Response) *store.Response {
	switch {
	case r == nil:
		return nil
	case r.Withheld || c.ledger.keys == nil:
		return &store.Response{Status: r.Status, Header: r.Header, Body: r.Body, Withheld: r.Withheld}
	}
	length := binary.AppendUvarint(nil, uint64(len(r.Header)))
	return &store.Response{Status: r.Status, Sealed: true, Body: c.ledger.keys.Seal(c.identity(r.Status), length, r.Header, r.Body)}
}

// open undoes seal.
func (c *Claim) open(r *store.Response) (*Response, error) {
	if !r.Sealed {
		return &Response{Status: r.Status, Header: r.Header, Body: r.Body, Withheld: r.Withheld}, nil
	}
	plain, err := c.ledger.keys.Open(c.identity(r.Status), r.Body)
	if err != nil {
		return nil, fmt.Errorf("%w: the request's response: %w", ErrSealed, err)
	}
	length, start := binary.Uvarint(plain)
	end := start + int(length)
	return &Response{Status: r.Status, Header: plain[start:end:end], Body: plain[end:]}, nil
}

// identity ties a sealed response to its tenant, key, scope and status. Stored
// responses need it to open, so it never changes.
func (c *Claim) identity(status int) []byte {
	sum := digest("response", c.row.Tenant, string(c.row.ID[:]), strconv.Itoa(status))
	return sum[:]
}
