package otelidem

import (
	"context"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"

	"github.com/chiidem/idempotency/ledger"
)

const (
	requestOutcomeKey = attribute.Key("chiidem.request.outcome")
	requestRouteKey   = attribute.Key("chiidem.request.route") // http.route is the span owner's
	actionOutcomeKey  = attribute.Key("chiidem.action.outcome")
)

// annotate leaves out an error's text, which can hold a key, and the span's
// status, which is its owner's to set.
func annotate(ctx context.Context, e ledger.Event) {
	span := trace.SpanFromContext(ctx)
	if !span.IsRecording() {
		return
	}
	switch e.Kind {
	case ledger.EventRequest:
		span.SetAttributes(requestOutcomeKey.String(e.Outcome))
		if e.Route != "" {
			span.SetAttributes(requestRouteKey.String(e.Route))
		}
		return
	case ledger.EventAction:
		span.SetAttributes(actionKey.String(e.Name), actionOutcomeKey.String(e.Outcome))
	}
	// A span can have many of these, and its attributes show only the last.
	set := labels(e)
	span.AddEvent("chiidem."+string(e.Kind), trace.WithAttributes(set.ToSlice()...))
}
