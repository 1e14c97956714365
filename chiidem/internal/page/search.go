package page

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger"
)

// search returns the link to whatever text names, or "". Pasted text often
// brings spaces along, but a key may have its own.
func (h Handler) search(ctx context.Context, tenant, text string) (string, error) {
	for _, text := range slices.Compact([]string{text, strings.TrimSpace(text)}) {
		// Text that no name can hold is simply not found.
		if found, err := h.lookUp(ctx, tenant, text); found != "" || err != nil && !errors.Is(err, ledger.ErrInvalid) {
			return found, err
		}
	}
	return "", nil
}

// lookUp tries each thing that text could name, each through an index.
func (h Handler) lookUp(ctx context.Context, tenant, text string) (string, error) {
	records, err := h.Ledger.Inspect(ctx, tenant, text)
	if err != nil {
		return "", err
	}
	// An attempt in flight, or one whose owner died, has no receipt yet.
	if records.Action != nil {
		return only("idempotency_key", text), nil
	}
	for _, name := range []string{"idempotency_key", "entity_key", "plan_id", "request_id", "action"} {
		q, err := filters{name: text, "limit": "1"}.query(tenant)
		if err != nil {
			return "", err
		}
		page, err := h.Ledger.Receipts(ctx, q)
		if len(page.Receipts) > 0 {
			return only(name, text), nil
		}
		if err != nil && !errors.Is(err, ledger.ErrInvalid) {
			return "", err
		}
	}
	// Nor has a plan that is still at its first step.
	if plan, err := h.findPlan(ctx, tenant, text); plan != nil {
		return only("plan_id", text), nil
	} else if err != nil && !errors.Is(err, ledger.ErrInvalid) {
		return "", err
	}
	if len(records.Requests) > 0 {
		return only("idempotency_key", text), nil
	}
	if id, err := uuid.Parse(text); err == nil {
		receipt, err := h.Ledger.Receipt(ctx, tenant, id)
		if err == nil {
			return only("idempotency_key", receipt.Key), nil
		}
		if !errors.Is(err, ledger.ErrNotFound) {
			return "", err
		}
	}
	return "", nil
}
