package ledger

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/chiidem/idempotency/ledger/internal/seal"
)

// clearPayloads is the first byte of payloads that are stored as they came.
// Each of them follows, behind its length. Under encryption all that is sealed.
const clearPayloads = 0

var errDamagedPayloads = errors.New("its stored payloads are damaged")

// packPayloads is the one way for a plan's payloads into the database.
func (l *Ledger) packPayloads(tenant, planID string, actions []Action) []byte {
	packed := []byte{clearPayloads}
	for _, a := range actions {
		packed = append(binary.AppendUvarint(packed, uint64(len(a.Payload))), a.Payload...)
	}
	if l.keys != nil {
		return l.keys.Seal(planIdentity(tenant, planID), packed)
	}
	return packed
}

// planIdentity ties sealed payloads to their plan. Stored plans need it to open,
// so it never changes.
func planIdentity(tenant, planID string) []byte {
	sum := digest("plan", tenant, planID)
	return sum[:]
}

// unpackPayloads is the one way out, for a plan of n steps.
func (l *Ledger) unpackPayloads(tenant, planID string, packed []byte, n int) (_ []json.RawMessage, err error) {
	if seal.KeyID(packed) != "" {
		if packed, err = l.keys.Open(planIdentity(tenant, planID), packed); err != nil {
			return nil, fmt.Errorf("%w: the plan's payloads: %w", ErrSealed, err)
		}
	}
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
