package ledger

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/pg"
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

// where returns the query's filters as a condition on chiidem_receipts.
func (q *Query) where() (string, error) {
	err := cmp.Or(checkTenant(q.Tenant), checkTime("since", q.Since), checkTime("until", q.Until))
	if q.Disposition != "" && !slices.Contains(dispositions, q.Disposition) {
		err = invalid("%.64q is not a disposition", q.Disposition)
	}
	terms := []string{fmt.Sprintf("tenant = %s", pg.Text(q.Tenant))}
	for _, f := range [][2]string{
		{"idempotency_key", q.Key}, {"entity_key", q.EntityKey}, {"action", q.Action},
		{"plan_id", q.PlanID}, {"request_id", q.RequestID}, {"disposition", string(q.Disposition)},
	} {
		if column, value := f[0], f[1]; value != "" {
			err = cmp.Or(err, checkText(column, value, maxName))
			terms = append(terms, fmt.Sprintf("%s = %s", column, pg.Text(value)))
		}
	}
	if q.DuplicateOf != uuid.Nil {
		terms = append(terms, fmt.Sprintf("duplicate_of = %s", pg.UUID(q.DuplicateOf)))
	}
	if q.OK != nil {
		terms = append(terms, fmt.Sprintf("ok = %t", *q.OK))
	}
	if q.PayloadMismatch != nil {
		terms = append(terms, fmt.Sprintf("payload_mismatch = %t", *q.PayloadMismatch))
	}
	// The database counts microseconds, so a finer bound is rounded up.
	const almost = time.Microsecond - 1
	if !q.Since.IsZero() {
		terms = append(terms, fmt.Sprintf("at >= %s", pg.Time(q.Since.Add(almost))))
	}
	if !q.Until.IsZero() {
		terms = append(terms, fmt.Sprintf("at < %s", pg.Time(q.Until.Add(almost))))
	}
	return strings.Join(terms, " AND "), err
}

func checkTime(field string, t time.Time) error {
	if year := t.UTC().Year(); year < 1 || year > 9999 {
		return invalid("%s must be in the years 1 to 9999", field)
	}
	return nil
}
