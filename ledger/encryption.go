package ledger

import (
	"errors"

	"github.com/chiidem/idempotency/ledger/internal/seal"
)

// ErrSealed means that a record exists, but does not open: its key was not given
// to [WithEncryption], or it is damaged. Nothing was run in its place.
var ErrSealed = errors.New("sealed record does not open")

// WithEncryption seals the headers and bodies of stored responses, and the payloads
// of plans, with AES-GCM. Each key is 32 random bytes. The first seals and any
// opens, and what was stored in clear is still read. Keys, results and errors stay
// in clear. The default is no encryption.
//
// To rotate with no downtime, give every instance (old, next), and only then
// (next, old). Drop old once nothing that it sealed is left.
func WithEncryption(keys ...[]byte) Option {
	copied, err := copyKeys(keys)
	return func(c *config) error {
		c.keys = copied
		return err
	}
}

func copyKeys(keys [][]byte) (copied seal.Keys, _ error) {
	if len(keys) == 0 {
		return nil, invalid("WithEncryption needs a key")
	}
	for i, key := range keys {
		if len(key) != seal.KeySize {
			return nil, invalid("key %d of WithEncryption has %d bytes and needs %d; a key in hex or base64 must be decoded first",
				i+1, len(key), seal.KeySize)
		}
		copied = append(copied, seal.NewKey([seal.KeySize]byte(key)))
	}
	return copied, nil
}
