package otelidem

import (
	"context"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/chiidem/idempotency/ledger"
)

const scope = "github.com/chiidem/idempotency/chiidem/otelidem"

const (
	kindKey      = attribute.Key("chiidem.kind")
	outcomeKey   = attribute.Key("chiidem.outcome")
	routeKey     = attribute.Key("http.route")
	actionKey    = attribute.Key("chiidem.action.name")
	statementKey = attribute.Key("chiidem.statement")
)

// Observer returns a function for [ledger.WithObserver] that records metrics
// with provider, or with the global one if provider is nil, and annotates the
// span in each event's context. It starts no span of its own. If provider
// refuses an instrument, the error goes to [otel.Handle] and the rest still work.
func Observer(provider metric.MeterProvider) func(context.Context, ledger.Event) {
	if provider == nil {
		provider = otel.GetMeterProvider()
	}
	m := newMetrics(provider.Meter(scope))
	return func(ctx context.Context, e ledger.Event) {
		m.record(ctx, e)
		annotate(ctx, e)
	}
}

// labels returns more, and those of e's fields that are set and have few values.
func labels(e ledger.Event, more ...attribute.KeyValue) attribute.Set {
	nameKey := actionKey
	if e.Kind == ledger.EventBatch {
		nameKey = statementKey
	}
	all := append(make([]attribute.KeyValue, 0, 4), more...)
	for _, label := range [...]attribute.KeyValue{nameKey.String(e.Name), outcomeKey.String(e.Outcome), routeKey.String(e.Route)} {
		if label.Value.AsString() != "" {
			all = append(all, label)
		}
	}
	return attribute.NewSet(all...)
}
