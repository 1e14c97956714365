package ledger

import (
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/google/uuid"
)

// Set sets a field from text, as a URL or a command line gives it. name is
// "since", "until", "limit", "cursor" or the field's name in a receipt's JSON,
// but never "tenant". A disposition may be in any letter case. A time is
// RFC 3339, a date in UTC such as "2026-03-01", or an age such as "24h" or "7d".
// An empty value changes nothing.
func (q *Query) Set(name, value string) error {
	var parse func(string) error
	switch name {
	case "idempotency_key":
		parse = into(&q.Key, asText)
	case "entity_key":
		parse = into(&q.EntityKey, asText)
	case "action":
		parse = into(&q.Action, asText)
	case "plan_id":
		parse = into(&q.PlanID, asText)
	case "request_id":
		parse = into(&q.RequestID, asText)
	case "cursor":
		parse = into(&q.Cursor, asText)
	case "disposition":
		parse = into(&q.Disposition, asDisposition)
	case "duplicate_of":
		parse = into(&q.DuplicateOf, asReceiptID)
	case "ok":
		parse = into(&q.OK, asBool)
	case "payload_mismatch":
		parse = into(&q.PayloadMismatch, asBool)
	case "since":
		parse = into(&q.Since, asTime)
	case "until":
		parse = into(&q.Until, asTime)
	case "limit":
		parse = into(&q.Limit, asLimit)
	default:
		return invalid("%.64q is not a filter; use idempotency_key, entity_key, action, disposition, ok, "+
			"plan_id, request_id, duplicate_of, payload_mismatch, since, until, limit or cursor", name)
	}
	if value == "" {
		return nil
	}
	if err := parse(value); err != nil {
		return invalid("%s must be %v, not %.64q", name, err, value)
	}
	return nil
}

// wanted is a parser's error: what the text should have been.
type wanted string

func (w wanted) Error() string { return string(w) }

func into[T any](field *T, parse func(string) (T, error)) func(string) error {
	return func(s string) error {
		value, err := parse(s)
		if err == nil {
			*field = value
		}
		return err
	}
}

func asText(s string) (string, error) { return s, nil }

func asDisposition(s string) (Disposition, error) {
	if d := Disposition(strings.ToUpper(strings.TrimSpace(s))); slices.Contains(dispositions, d) {
		return d, nil
	}
	return "", wanted("APPLIED, DEDUP, FAILED, UNKNOWN or CONFLICT")
}

func asReceiptID(s string) (uuid.UUID, error) {
	if id, err := uuid.Parse(strings.TrimSpace(s)); err == nil && id != uuid.Nil {
		return id, nil
	}
	return uuid.Nil, wanted("a receipt's ID")
}

func asBool(s string) (*bool, error) {
	if b, err := strconv.ParseBool(strings.TrimSpace(s)); err == nil {
		return &b, nil
	}
	return nil, wanted("true or false")
}

func asLimit(s string) (int, error) {
	if n, err := strconv.Atoi(strings.TrimSpace(s)); err == nil && n >= 1 && n <= maxLimit {
		return n, nil
	}
	return 0, wanted("a number from 1 to 100")
}

func asTime(s string) (time.Time, error) {
	const day = 24 * time.Hour
	s = strings.TrimSpace(s)
	// RFC 3339 allows a space for its T, and a URL turns an offset's + into one.
	stamp := strings.ToUpper(s)
	if date := len(time.DateOnly); len(stamp) > date && stamp[date] == ' ' {
		stamp = stamp[:date] + "T" + stamp[date+1:]
	}
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if t, err := time.Parse(layout, strings.Replace(stamp, " ", "+", 1)); err == nil && !t.IsZero() {
			return t, nil
		}
	}
	if count, ok := strings.CutSuffix(s, "d"); ok {
		if days, err := strconv.ParseInt(count, 10, 64); err == nil && days >= 0 && days < int64(math.MaxInt64/day) {
			return time.Now().Add(-time.Duration(days) * day), nil
		}
	}
	if age, err := time.ParseDuration(s); err == nil && age >= 0 {
		return time.Now().Add(-age), nil
	}
	return time.Time{}, wanted("an RFC 3339 time, a date such as 2026-03-01 or an age such as 24h")
}
