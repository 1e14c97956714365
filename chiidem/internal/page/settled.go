package page

import (
	"context"

	"github.com/chiidem/idempotency/ledger"
)

// settled looks up the keys of UNKNOWN receipts, which stay as they were written
// whatever is learnt later. A key that is still in doubt gets no words.
func (h Handler) settled(ctx context.Context, receipts []ledger.Receipt) (map[string]string, error) {
	words := map[string]string{}
	for _, r := range receipts {
		if _, seen := words[r.Key]; seen || r.Disposition != ledger.Unknown {
			continue
		}
		switch now, err := h.Ledger.Inspect(ctx, r.Tenant, r.Key); {
		case err != nil:
			return nil, err
		case now.Action == nil:
			words[r.Key] = "not applied"
		case now.Action.State == ledger.StateDone:
			words[r.Key] = "applied"
		default:
			words[r.Key] = ""
		}
	}
	return words, nil
}

// AllSettled says that no UNKNOWN receipt in the chart is of an action that still waits.
func (v *view) AllSettled() bool {
	if v.Story != nil {
		return v.Story.Action == nil || v.Story.Action.State == ledger.StateDone
	}
	if len(v.Unknowns.Actions) == 0 && v.Filters[unknownsCursor] == "" {
		return true
	}
	// Some of the tenant's do, but the list may show all that the chart counts.
	for _, words := range v.Settled {
		if words == "" {
			return false
		}
	}
	return v.NextCursor == "" && v.Filters["cursor"] == "" && v.Filters["disposition"] == ""
}
