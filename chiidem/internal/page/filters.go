package page

import (
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/chiidem/idempotency/ledger"
)

// The parameters that are not filters of [ledger.Query.Set].
const (
	searchBox      = "q"
	unknownsCursor = "unknowns_cursor"
	plansCursor    = "plans_cursor"
)

// filters is the page's query string, without its empty values.
type filters map[string]string

func parseFilters(rawQuery string) (filters, error) {
	values, err := url.ParseQuery(rawQuery)
	if err != nil {
		return nil, fmt.Errorf("%w: the address is damaged: %w", ledger.ErrInvalid, err)
	}
	f := filters{}
	for name, given := range values {
		for _, value := range given {
			if f[name] != "" && f[name] != value {
				return nil, fmt.Errorf("%w: %.64q has two values", ledger.ErrInvalid, name)
			}
			if value != "" {
				f[name] = value
			}
		}
	}
	return f, nil
}

// query also respells f's choices as the form's options spell them.
func (f filters) query(tenant string) (ledger.Query, error) {
	q := ledger.Query{Tenant: tenant}
	for _, name := range slices.Sorted(maps.Keys(f)) {
		if name == unknownsCursor || name == plansCursor {
			continue
		}
		if err := q.Set(name, f[name]); err != nil {
			return q, err
		}
	}
	if q.Disposition != "" {
		f["disposition"] = string(q.Disposition)
	}
	for name, flag := range map[string]*bool{"ok": q.OK, "payload_mismatch": q.PayloadMismatch} {
		if flag != nil {
			f[name] = fmt.Sprint(*flag)
		}
	}
	return q, nil
}

// With links to the first page of these filters, with names and values changed
// in pairs. An empty value removes its filter.
func (f filters) With(pairs ...string) string {
	values := url.Values{}
	for name, value := range f {
		values.Set(name, value)
	}
	values.Del("cursor")
	values.Del(unknownsCursor)
	values.Del(plansCursor)
	for pair := range slices.Chunk(pairs, 2) {
		if values.Del(pair[0]); pair[1] != "" {
			values.Set(pair[0], pair[1])
		}
	}
	return "?" + values.Encode()
}

// only links to one filter alone.
func only(name, value string) string { return filters{}.With(name, value) }

// A field is a filter in the form. Without choices it takes text.
type field struct {
	Name, Label, Hint string
	Choices           []string
	Value             string
}

const timeHint = "24h, 7d or 2026-03-01"

var fields = []field{
	{Name: "idempotency_key", Label: "Key"},
	{Name: "entity_key", Label: "Entity"},
	{Name: "action", Label: "Action"},
	{Name: "disposition", Label: "Disposition", Choices: strings.Fields("APPLIED DEDUP FAILED UNKNOWN CONFLICT")},
	{Name: "plan_id", Label: "Plan"},
	{Name: "request_id", Label: "Request"},
	{Name: "since", Label: "Since", Hint: timeHint},
	{Name: "until", Label: "Until", Hint: timeHint},
	{Name: "duplicate_of", Label: "Duplicate of", Hint: "a receipt's ID"},
	{Name: "ok", Label: "OK", Choices: []string{"true", "false"}},
	{Name: "payload_mismatch", Label: "Payload mismatch", Choices: []string{"true", "false"}},
	{Name: "limit", Label: "Per page", Hint: "20"},
}

// Fields returns the form, filled in.
func (f filters) Fields() []field {
	filled := slices.Clone(fields)
	for i := range filled {
		filled[i].Value = f[filled[i].Name]
	}
	return filled
}
