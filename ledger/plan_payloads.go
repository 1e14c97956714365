package ledger

import (
	"encoding/binary"
	"encoding/json"
	"errors"
)

// clearPayloads is the first byte of payloads that are stored as they came.
// Each of them follows, behind its length.
const clearPayloads = 0

var errDamagedPayloads = errors.New("its stored payloads are damaged")

// packPayloads is the one way for a plan's payloads into the database.
func (l *Ledger) packPayloads(_, _ string, actions []Action) []byte {
	packed := []byte{clearPayloads}
	for _, a := range actions {
		packed = append(binary.AppendUvarint(packed, uint64(len(a.Payload))), a.Payload...)
	}
	return packed
}

// unpackPayloads is the one way out, for a plan of n steps.
func (l *Ledger) unpackPayloads(_, _ string, packed []byte, n int) ([]json.RawMessage, error) {
	if len(packed) == 0 || packed[0] != clearPayloads {
		return nil, errors.New("its payloads are stored in a form that this release cannot read")
	}
	payloads, rest := make([]json.RawMessage, n), packed[1:]
	for i := range payloads {
		size, width := binary.Uvarint(rest)
		if width <= 0 || size > uint64(len(rest)-width) {
			return nil, errDamagedPayloads
		}
		if rest = rest[width:]; size > 0 {
			payloads[i], rest = rest[:size:size], rest[size:]
		}
	}
	return payloads, nil
}
