package ledger

import (
	"encoding/json"
	"time"

	"github.com/google/uuid"
)

// Disposition is what became of a proposed action.
type Disposition string

// The dispositions.
const (
	// Applied is the one receipt of the effect that happened.
	Applied Disposition = "APPLIED"
	// Dedup is a proposal of an action that was applied already.
	Dedup Disposition = "DEDUP"
	// Failed is an attempt that certainly had no effect.
	Failed Disposition = "FAILED"
	// Unknown is an attempt that may have had one.
	Unknown Disposition = "UNKNOWN"
	// Conflict is a strict proposal that differs from the action applied.
	Conflict Disposition = "CONFLICT"
)

// Receipt records one disposition. It never changes, unless it is erased.
type Receipt struct {
	ID        uuid.UUID `json:"id"`
	Tenant    string    `json:"tenant"`
	Key       string    `json:"idempotency_key"`
	EntityKey string    `json:"entity_key"`
	// Action is the action's name.
	Action      string      `json:"action"`
	Disposition Disposition `json:"disposition"`
	// OK says that the effect has happened: APPLIED or DEDUP.
	OK        bool   `json:"ok"`
	PlanID    string `json:"plan_id"`
	RequestID string `json:"request_id"`
	// DuplicateOf is the APPLIED receipt behind a DEDUP or a CONFLICT.
	DuplicateOf uuid.NullUUID `json:"duplicate_of"`
	// PayloadMismatch says that name, entity or payload differ from the first.
	PayloadMismatch bool `json:"payload_mismatch"`
	// Result is what the effect returned; on a DEDUP, the first one.
	Result json.RawMessage `json:"result"`
	// Error is the effect's error, or why its result was not kept.
	Error string `json:"error"`
	// Reason says how an unknown outcome was settled.
	Reason string `json:"reason,omitempty"`
	// At is the database's time, in UTC.
	At time.Time `json:"at"`
	// ErasedAt and ErasedReason say when and why [Ledger.Erase] blanked Result,
	// Error and Reason; on a later DEDUP, the first receipt's.
	ErasedAt     time.Time `json:"erased_at,omitzero"`
	ErasedReason string    `json:"erased_reason,omitempty"`
}

// MarshalJSON writes null for the texts that are not set.
func (r Receipt) MarshalJSON() ([]byte, error) {
	orNull := func(s string) *string {
		if s == "" {
			return nil
		}
		return &s
	}
	type plain Receipt
	return json.Marshal(struct {
		plain
		EntityKey *string `json:"entity_key"`
		PlanID    *string `json:"plan_id"`
		RequestID *string `json:"request_id"`
		Error     *string `json:"error"`
	}{plain(r), orNull(r.EntityKey), orNull(r.PlanID), orNull(r.RequestID), orNull(r.Error)})
}
