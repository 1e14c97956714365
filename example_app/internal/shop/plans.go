package shop

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/go-chi/chi/v5"

	"github.com/chiidem/idempotency/example_app/internal/mail"
	"github.com/chiidem/idempotency/ledger"
)

type plan struct {
	Refunds []refund `json:"refunds"`
}

// approvePlan refunds each order and tells its customer. Approving again, or
// approving a plan that overlaps, does only what is still to be done.
func (s *Shop) approvePlan(w http.ResponseWriter, r *http.Request) error {
	p, err := readJSON[plan](r)
	if err != nil {
		return err
	}
	if len(p.Refunds) < 1 || len(p.Refunds) > 100 {
		return invalid("a plan has 1 to 100 refunds")
	}
	var steps []ledger.Step
	for _, f := range p.Refunds {
		f.tenant = tenantOf(r)
		if err := f.check(); err != nil {
			return err
		}
		o, err := findOrder(r.Context(), s.db, f.tenant, f.OrderID)
		if err != nil {
			return err
		}
		steps = append(steps, ledger.ApplyStep(f.action(), f.pay), s.notify(f, o.CustomerID))
	}
	receipts, err := s.led.RunPlan(r.Context(), chi.URLParam(r, "id"), steps...)
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, map[string][]ledger.Receipt{"receipts": receipts})
}

// notify is an effect outside our database, so it goes through Call.
func (s *Shop) notify(f refund, customer string) ledger.Step {
	action := ledger.Action{
		Tenant:    f.tenant,
		Key:       fmt.Sprintf("notify:order:%d", f.OrderID),
		EntityKey: f.action().EntityKey,
		Name:      "notify",
	}
	send := func(ctx context.Context, attempt ledger.Attempt) (any, error) {
		return s.sendMail(ctx, attempt, customer, fmt.Sprintf("We have refunded %d cents of order %d.", f.AmountCents, f.OrderID))
	}
	return ledger.CallStep(action, send, ledger.WithReconcile(s.findMail))
}

func (s *Shop) sendMail(ctx context.Context, attempt ledger.Attempt, to, body string) (any, error) {
	sent, err := s.mail.Send(ctx, mail.Message{Reference: attempt.Key, To: to, Body: body})
	if errors.Is(err, mail.ErrRefused) {
		return nil, ledger.NotApplied(err) // FAILED: it may be tried again
	}
	return sent, err // any other error, a timeout above all, is UNKNOWN
}

// findMail asks, after an UNKNOWN, instead of sending again. A message that is not
// found may still be on its way, so that too is an error, and waits for an operator.
func (s *Shop) findMail(ctx context.Context, attempt ledger.Attempt) (any, bool, error) {
	sent, err := s.mail.Find(ctx, attempt.Key)
	return sent, err == nil, err
}
