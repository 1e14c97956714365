package store

import (
	"context"
	"database/sql"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// ActionRow is a row of chiidem_actions as it was found, without its digests.
type ActionRow struct {
	Action
	Owner     uuid.UUID
	ReceiptID uuid.NullUUID
	Unknown   bool
	StartedAt time.Time
}

const (
	isLapsed = `lease_until <= statement_timestamp()`
	// isUnknown needs no write to be true, so a dead owner shows up by itself.
	isUnknown = `(receipt_id IS NULL AND (lease_until IS NULL OR ` + isLapsed + `))`
)

// ActionsByKey lists the one row of a key, if it has one.
func (s Store) ActionsByKey(ctx context.Context, tenant, key string) ([]ActionRow, error) {
	return s.actions(ctx, "tenant = $1::text AND idempotency_key = $2::text", pg.Text(tenant), pg.Text(key))
}

// LapsedAround lists the intents on a's key and entity whose leases have run out.
func (s Store) LapsedAround(ctx context.Context, a *Action) ([]ActionRow, error) {
	return s.actions(ctx, "tenant = $1::text AND (idempotency_key = $2::text OR held_entity = $3::text) AND "+isLapsed,
		pg.Text(a.Tenant), pg.Text(a.Key), pg.TextOrNull(a.EntityKey))
}

// Lapsed lists unsettled intents of any tenant whose leases have run out.
func (s Store) Lapsed(ctx context.Context, limit int) ([]ActionRow, error) {
	return s.actions(ctx, "receipt_id IS NULL AND "+isLapsed+" LIMIT $1::bigint", pg.Int(int64(limit)))
}

// Unknowns lists the actions after tenant and key whose outcome is unknown, in
// that tenant alone or in all.
func (s Store) Unknowns(ctx context.Context, tenant, key string, allTenants bool, limit int) ([]ActionRow, error) {
	after := "tenant = $1::text AND idempotency_key > $2::text"
	if allTenants {
		after = "(tenant, idempotency_key) > ($1::text, $2::text)"
	}
	return s.actions(ctx, isUnknown+" AND "+after+" ORDER BY 1, 2 LIMIT $3::bigint", pg.Text(tenant), pg.Text(key), pg.Int(int64(limit)))
}

func (s Store) actions(ctx context.Context, where string, args ...pg.Value) ([]ActionRow, error) {
	return pg.Read(ctx, s.on, pg.Quick, `
		SELECT tenant, idempotency_key, coalesce(entity_key, ''), action, coalesce(plan_id, ''), coalesce(request_id, ''),
			owner, receipt_id, `+isUnknown+`, started_at
		FROM chiidem_actions WHERE `+where,
		func(rows *sql.Rows) (a ActionRow, err error) {
			err = rows.Scan(&a.Tenant, &a.Key, &a.EntityKey, &a.Name, &a.PlanID, &a.RequestID, &a.Owner, &a.ReceiptID, &a.Unknown, &a.StartedAt)
			return a, err
		}, args...)
}

// Backlog is a number of things that wait, and the age of the oldest.
type Backlog struct {
	Count int
	Age   time.Duration
}

// CountUnknowns counts the unknown outcomes of all tenants.
func (s Store) CountUnknowns(ctx context.Context) (Backlog, error) {
	return pg.One(pg.Read(ctx, s.on, pg.Slow, `
		SELECT count(*), coalesce(min(started_at), statement_timestamp()), statement_timestamp() FROM chiidem_actions WHERE `+isUnknown,
		scanBacklog))
}

func scanBacklog(rows *sql.Rows) (b Backlog, err error) {
	var first, now time.Time
	err = rows.Scan(&b.Count, &first, &now)
	b.Age = now.Sub(first)
	return b, err
}
