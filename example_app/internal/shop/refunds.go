package shop

import (
	"context"
	"fmt"
	"net/http"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

// A refund is an effect in our own database, so it goes through Apply.
type refund struct {
	OrderID     int64 `json:"order_id"`
	AmountCents int64 `json:"amount_cents"`
	tenant      string
}

func (f refund) check() error {
	if f.AmountCents < 1 {
		return invalid("amount_cents must be 1 or more")
	}
	return nil
}

// action is keyed by what the refund is, not by who asks for it or when.
func (f refund) action() ledger.Action {
	return ledger.Action{
		Tenant:    f.tenant,
		Key:       fmt.Sprintf("refund:order:%d", f.OrderID),
		EntityKey: fmt.Sprintf("order:%d", f.OrderID),
		Name:      "refund",
		Payload:   fmt.Appendf(nil, `{"amount_cents":%d}`, f.AmountCents),
		Strict:    true, // another amount is a CONFLICT, not a DEDUP
	}
}

// pay is the effect. Its result is kept on the receipt, and duplicates get it too.
func (f refund) pay(ctx context.Context, tx *sqlx.Tx) (any, error) {
	var id int64
	err := tx.GetContext(ctx, &id, `
		INSERT INTO shop_refunds (tenant, order_id, amount_cents) VALUES ($1, $2, $3)
		RETURNING id`, f.tenant, f.OrderID, f.AmountCents)
	return map[string]int64{"refund_id": id, "amount_cents": f.AmountCents}, err
}

func (s *Shop) refundOrder(w http.ResponseWriter, r *http.Request) error {
	o, err := orderInPath(r, chiidem.Tx(r.Context()))
	if err != nil {
		return err
	}
	f, err := readJSON[refund](r)
	if err != nil {
		return err
	}
	f.tenant, f.OrderID = tenantOf(r), o.ID
	if err := f.check(); err != nil {
		return err
	}
	receipt, err := s.led.Apply(r.Context(), f.action(), f.pay)
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, receipt)
}
