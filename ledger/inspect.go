package ledger

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/seal"
	"github.com/chiidem/idempotency/ledger/internal/store"
)

// State is where a request or an action stands.
type State string

// The states.
const (
	// StateRunning has an owner with a lease.
	StateRunning State = "running"
	// StateDone is a request with its response, or an action that is applied.
	StateDone State = "done"
	// StateUnknown may have acted: its owner died, or could not tell.
	StateUnknown State = "unknown"
)

// RequestRecord is what the ledger knows of a keyed request, short of its response.
type RequestRecord struct {
	Route     string `json:"route"`
	RequestID string `json:"request_id"`
	State     State  `json:"state"`
	// Status, Replayable and BodyBytes describe the response, once there is one.
	Status     int       `json:"status"`
	Replayable bool      `json:"replayable"`
	BodyBytes  int       `json:"body_bytes"`
	CreatedAt  time.Time `json:"created_at"`
	ExpiresAt  time.Time `json:"expires_at"`
	// SealedWith is the ID of the key that sealed the response, if one did; see
	// [WithEncryption]. BodyBytes is then the size of all that is sealed.
	SealedWith string `json:"sealed_with"`
}

// ActionRecord is what the ledger knows of an action's key.
type ActionRecord struct {
	Tenant    string `json:"tenant"`
	Key       string `json:"idempotency_key"`
	EntityKey string `json:"entity_key"`
	Name      string `json:"action"`
	PlanID    string `json:"plan_id"`
	RequestID string `json:"request_id"`
	State     State  `json:"state"`
	// AttemptKey is the [Attempt.Key] that a Call gave the other side.
	AttemptKey string `json:"attempt_key"`
	// AttemptID names the latest attempt, and its UNKNOWN receipt if it has one.
	AttemptID uuid.UUID `json:"attempt_id"`
	// ReceiptID is the APPLIED receipt, once there is one.
	ReceiptID uuid.NullUUID `json:"receipt_id"`
	StartedAt time.Time     `json:"started_at"`
}

// KeyRecords is one key in both layers.
type KeyRecords struct {
	// Requests has a record for each scope in which the key has not expired.
	Requests []RequestRecord `json:"requests"`
	// Action is nil while the key is free.
	Action *ActionRecord `json:"action"`
}

// Inspect returns the records of key as a request's and as an action's. For
// the action's history, ask [Ledger.Receipts].
func (l *Ledger) Inspect(ctx context.Context, tenant, key string) (records KeyRecords, err error) {
	if err := checkKey(tenant, key); err != nil {
		return records, err
	}
	s, done, err := l.storeFor(ctx)
	if err != nil {
		return records, err
	}
	defer done()
	after, last := keyRange(tenant, key)
	requests, err := s.Requests(ctx, tenant, after, last, math.MaxInt32)
	if err != nil {
		return records, unavailable("read requests", err)
	}
	slices.SortFunc(requests, func(a, b store.RequestRow) int { return a.CreatedAt.Compare(b.CreatedAt) })
	for _, r := range requests {
		if r.Live || !r.Expired {
			records.Requests = append(records.Requests, RequestRecord{
				Route: r.Route, RequestID: r.RequestID, State: stateOf(r.Status != 0, r.Live), Status: r.Status,
				Replayable: r.Replayable, BodyBytes: r.BodyBytes, CreatedAt: r.CreatedAt.UTC(), ExpiresAt: r.ExpiresAt.UTC(),
				SealedWith: seal.KeyID(r.SealStart),
			})
		}
	}
	actions, err := s.ActionsByKey(ctx, tenant, key)
	if len(actions) > 0 {
		records.Action = new(actionRecord(actions[0]))
	}
	return records, unavailable("read actions", err)
}

func actionRecord(a store.ActionRow) ActionRecord {
	return ActionRecord{
		Tenant: a.Tenant, Key: a.Key, EntityKey: a.EntityKey, Name: a.Name, PlanID: a.PlanID, RequestID: a.RequestID,
		State: stateOf(a.ReceiptID.Valid, !a.Unknown), AttemptKey: attemptKey(a.Tenant, a.Key), AttemptID: a.Owner,
		ReceiptID: a.ReceiptID, StartedAt: a.StartedAt.UTC(),
	}
}

func stateOf(done, live bool) State {
	switch {
	case done:
		return StateDone
	case live:
		return StateRunning
	}
	return StateUnknown
}
