package ledger

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

// Query chooses receipts. Tenant is required; any other field that is set must
// equal the receipt's.
type Query struct {
	Tenant, Key, EntityKey    string
	Action, PlanID, RequestID string
	Disposition               Disposition
	DuplicateOf               uuid.UUID
	OK, PayloadMismatch       *bool
	// Since is inclusive and Until exclusive.
	Since, Until time.Time
	// Limit is the size of a page, 1 to 100. Zero means 20.
	Limit int
	// Cursor is the NextCursor of the page before.
	Cursor string
}

const (
	defaultLimit = 20
	maxLimit     = 100
)

var dispositions = []Disposition{Applied, Dedup, Failed, Unknown, Conflict}

func (q *Query) check() error {
	if q.Disposition != "" && !slices.Contains(dispositions, q.Disposition) {
		return invalid("%.64q is not a disposition", q.Disposition)
	}
	return cmp.Or(checkTenant(q.Tenant), checkTime("since", q.Since), checkTime("until", q.Until),
		checkText("idempotency_key", q.Key, maxName), checkText("entity_key", q.EntityKey, maxName), checkText("action", q.Action, maxName),
		checkText("plan_id", q.PlanID, maxName), checkText("request_id", q.RequestID, maxName))
}

// filter returns q for the store, or reports that it can choose nothing.
// Duplicates share their first receipt's key, whose index then serves DuplicateOf.
func (l *Ledger) filter(ctx context.Context, q Query) (f store.Filter, ok bool, err error) {
	if err = q.check(); err == nil && q.DuplicateOf != uuid.Nil && q.Key == "" {
		var first Receipt
		if first, err = l.Receipt(ctx, q.Tenant, q.DuplicateOf); errors.Is(err, ErrNotFound) {
			return f, false, nil
		}
		q.Key = first.Key
	}
	return store.Filter{
		Tenant: q.Tenant, Key: q.Key, EntityKey: q.EntityKey, Action: q.Action, PlanID: q.PlanID, RequestID: q.RequestID,
		Disposition: string(q.Disposition), DuplicateOf: q.DuplicateOf, OK: q.OK, PayloadMismatch: q.PayloadMismatch,
		Since: q.Since, Until: q.Until,
	}, err == nil, err
}

func checkTime(field string, t time.Time) error {
	if year := t.UTC().Year(); year < 1 || year > 9999 {
		return invalid("%s must be in the years 1 to 9999", field)
	}
	return nil
}
