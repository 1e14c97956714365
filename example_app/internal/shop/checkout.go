package shop

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/chiidem/idempotency/example_app/internal/cards"
	"github.com/chiidem/idempotency/ledger"
)

// checkout is the payload of the steps that follow an order.
type checkout struct {
	OrderID  int64  `json:"order_id"`
	Customer string `json:"customer"`
	Cents    int64  `json:"cents"`
}

func checkoutID(orderID int64) string { return fmt.Sprintf("order:%d", orderID) }

// submitCheckout joins the order's transaction. So its keys can be made of the new
// row's ID: if the row is rolled back, nothing has run under them.
func (s *Shop) submitCheckout(ctx context.Context, tenant string, c checkout) error {
	payload, err := json.Marshal(c)
	if err != nil {
		return err
	}
	id := checkoutID(c.OrderID)
	return s.led.Submit(ctx, id,
		ledger.Action{Tenant: tenant, Key: "charge:" + id, Name: "charge", Payload: payload},
		ledger.Action{Tenant: tenant, Key: "confirm:" + id, Name: "confirm", Payload: payload})
}

// executeCheckouts runs them, whichever process took the order, until the ledger shuts down.
func (s *Shop) executeCheckouts() {
	err := s.led.Execute(context.Background(),
		ledger.HandleCall("charge", s.charge, ledger.WithSafeRepeat()), // the processor dedups on the attempt's key
		ledger.HandleCall("confirm", s.confirm, ledger.WithReconcile(s.findMail)))
	if err != nil {
		slog.Error("checkouts are left to other instances", "error", err)
	}
}

func (s *Shop) charge(ctx context.Context, attempt ledger.Attempt, a ledger.Action) (any, error) {
	var c checkout
	if err := json.Unmarshal(a.Payload, &c); err != nil {
		return nil, ledger.Final(ledger.NotApplied(err))
	}
	charged, err := s.cards.Charge(ctx, cards.Charge{Key: attempt.Key, Customer: c.Customer, Cents: c.Cents})
	if errors.Is(err, cards.ErrDeclined) {
		return nil, ledger.Final(ledger.NotApplied(err)) // the plan is stuck, and no mail goes out
	}
	return charged, err
}

func (s *Shop) confirm(ctx context.Context, attempt ledger.Attempt, a ledger.Action) (any, error) {
	var c checkout
	if err := json.Unmarshal(a.Payload, &c); err != nil {
		return nil, ledger.Final(ledger.NotApplied(err))
	}
	return s.sendMail(ctx, attempt, c.Customer, fmt.Sprintf("We have charged %d cents for order %d.", c.Cents, c.OrderID))
}

// awaitCheckout is for a client that would rather wait a moment than poll.
func (s *Shop) awaitCheckout(w http.ResponseWriter, r *http.Request) error {
	o, err := orderInPath(r, s.db)
	if err != nil {
		return err
	}
	plan, err := s.led.WaitForPlan(r.Context(), tenantOf(r), checkoutID(o.ID), 2*time.Second)
	if err != nil {
		return err
	}
	if plan.State == ledger.PlanPending {
		return writeJSON(w, http.StatusAccepted, plan)
	}
	return writeJSON(w, http.StatusOK, plan)
}
