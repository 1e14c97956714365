package otelidem_test

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"testing"

	"go.opentelemetry.io/otel/codes"

	"github.com/chiidem/idempotency/ledger"
)

func TestASpanTellsWhatBecameOfItsRequestAndActions(t *testing.T) {
	a := newApp(t, func(a *app, w http.ResponseWriter, r *http.Request) {
		_, err := a.ledger.RunPlan(r.Context(), secret,
			ledger.ApplyStep(action("refund"), succeed),
			ledger.CallStep(action("mail"), func(context.Context, ledger.Attempt) (any, error) { return nil, errSecret }))
		if !errors.Is(err, ledger.ErrOutcomeUnknown) {
			t.Errorf("the plan ended in %v", err)
		}
		w.WriteHeader(http.StatusAccepted)
	})
	a.post("/orders/1", "a", 202)
	a.post("/orders/1", "a", 202)

	for i, want := range [][]string{
		{
			"action.name=mail action.outcome=unknown request.outcome=stored request.route=/orders/{id}",
			"chiidem.action: action.name=refund" + route + " outcome=applied",
			"chiidem.action: action.name=mail" + route + " outcome=unknown",
		},
		{"request.outcome=replayed request.route=/orders/{id}"},
	} {
		span := a.spans.Ended()[i]
		if got := describe(span); !slices.Equal(got, want) || span.Status().Code != codes.Unset {
			t.Errorf("span %d has status %v and\n%q, want\n%q", i+1, span.Status(), got, want)
		}
	}
}
