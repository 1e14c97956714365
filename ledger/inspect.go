package ledger

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/pg"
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
	first, last := keyRange(tenant, key)
	records.Requests, err = read(ctx, l, pg.Quick, "read requests", fmt.Sprintf(`
		SELECT route, request_id,
			CASE WHEN status IS NOT NULL THEN 'done' WHEN %[1]s THEN 'running' ELSE 'unknown' END,
			coalesce(status, 0), body IS NOT NULL, coalesce(length(body), 0), created_at, expires_at
		FROM chiidem_requests r
		WHERE tenant = %[2]s AND id BETWEEN %[3]s AND %[4]s AND (expires_at > statement_timestamp() OR %[1]s)
		ORDER BY created_at`, claimIsLive, pg.Text(tenant), pg.Bytes(first), pg.Bytes(last)),
		func(rows *sql.Rows) (r RequestRecord, err error) {
			err = rows.Scan(&r.Route, &r.RequestID, &r.State, &r.Status, &r.Replayable, &r.BodyBytes, &r.CreatedAt, &r.ExpiresAt)
			r.CreatedAt, r.ExpiresAt = r.CreatedAt.UTC(), r.ExpiresAt.UTC()
			return r, err
		})
	if err != nil {
		return records, err
	}
	actions, err := l.actions(ctx, fmt.Sprintf("tenant = %s AND idempotency_key = %s", pg.Text(tenant), pg.Text(key)))
	if len(actions) > 0 {
		records.Action = &actions[0]
	}
	return records, err
}

func (l *Ledger) actions(ctx context.Context, where string) ([]ActionRecord, error) {
	return read(ctx, l, pg.Quick, "read actions", `
		SELECT tenant, idempotency_key, coalesce(entity_key, ''), action, coalesce(plan_id, ''), coalesce(request_id, ''),
			CASE WHEN receipt_id IS NOT NULL THEN 'done' WHEN `+isUnknown+` THEN 'unknown' ELSE 'running' END,
			receipt_id, started_at, owner
		FROM chiidem_actions WHERE `+where,
		func(rows *sql.Rows) (a ActionRecord, err error) {
			err = rows.Scan(&a.Tenant, &a.Key, &a.EntityKey, &a.Name, &a.PlanID, &a.RequestID, &a.State, &a.ReceiptID, &a.StartedAt, &a.AttemptID)
			a.StartedAt, a.AttemptKey = a.StartedAt.UTC(), attemptKey(a.Tenant, a.Key)
			return a, err
		})
}
