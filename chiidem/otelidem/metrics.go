package otelidem

import (
	"cmp"
	"context"
	"fmt"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/metric/noop"

	"github.com/chiidem/idempotency/ledger"
)

// The SDK's own buckets are made for milliseconds.
var (
	secondBuckets = []float64{.00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30}
	sizeBuckets   = []float64{1, 2, 4, 8, 16, 32, 64, 128, 256}
)

type metrics struct {
	requests, actions, unknown, leases, swept, plans, faults  metric.Int64Counter
	requestDuration, actionDuration, batchDuration, batchSize metric.Float64Histogram
	open, oldest, openPlans, oldestPlan                       metric.Float64Gauge
}

func newMetrics(meter metric.Meter) *metrics {
	counter := func(name, unit, description string) metric.Int64Counter {
		c, err := meter.Int64Counter(name, metric.WithUnit(unit), metric.WithDescription(description))
		return usable[metric.Int64Counter](name, c, err, noop.Int64Counter{})
	}
	histogram := func(name, unit, description string, buckets []float64) metric.Float64Histogram {
		h, err := meter.Float64Histogram(name, metric.WithUnit(unit), metric.WithDescription(description),
			metric.WithExplicitBucketBoundaries(buckets...))
		return usable[metric.Float64Histogram](name, h, err, noop.Float64Histogram{})
	}
	gauge := func(name, unit, description string) metric.Float64Gauge {
		g, err := meter.Float64Gauge(name, metric.WithUnit(unit), metric.WithDescription(description))
		return usable[metric.Float64Gauge](name, g, err, noop.Float64Gauge{})
	}
	return &metrics{
		requests: counter("chiidem.requests", "{request}", "Keyed requests."),
		actions:  counter("chiidem.actions", "{action}", "Proposed actions."),
		unknown:  counter("chiidem.outcomes.unknown", "{attempt}", "Attempts that may or may not have taken effect."),
		leases:   counter("chiidem.leases.lost", "{lease}", "Leases that ran out before their work ended."),
		swept:    counter("chiidem.sweep.deleted", "{request}", "Request records that were deleted."),
		plans:    counter("chiidem.plans", "{plan}", "Plans that were done, stuck or postponed."),
		faults:   counter("chiidem.faults", "{fault}", "Events that an operator should hear of."),

		requestDuration: histogram("chiidem.request.duration", "s", "Time of a keyed request, with its handler.", secondBuckets),
		actionDuration:  histogram("chiidem.action.duration", "s", "Time of an action, with its lock wait and effect.", secondBuckets),
		batchDuration:   histogram("chiidem.batch.duration", "s", "Time of one round trip to the database, with its commit.", secondBuckets),
		batchSize:       histogram("chiidem.batch.size", "{statement}", "Statements that shared one round trip.", sizeBuckets),

		open:   gauge("chiidem.unknowns.open", "{action}", "Actions whose outcome is still unknown, as of the last sweep."),
		oldest: gauge("chiidem.unknowns.oldest_age", "s", "Age of the oldest of them, and zero for none."),

		openPlans:  gauge("chiidem.plans.open", "{plan}", "Plans that are pending or stuck, as of the last sweep."),
		oldestPlan: gauge("chiidem.plans.oldest_age", "s", "Age of the oldest of them, and zero for none."),
	}
}

// usable keeps an instrument that came with an error, since the SDK's still work.
func usable[T comparable](name string, instrument T, err error, otherwise T) T {
	if err != nil {
		otel.Handle(fmt.Errorf("otelidem: create %s: %w", name, err))
	}
	return cmp.Or(instrument, otherwise)
}

func (m *metrics) record(ctx context.Context, e ledger.Event) {
	by := metric.WithAttributeSet(labels(e))
	switch e.Kind {
	case ledger.EventRequest:
		m.requests.Add(ctx, 1, by)
		m.requestDuration.Record(ctx, e.Duration.Seconds(), by)
	case ledger.EventAction:
		m.actions.Add(ctx, 1, by)
		if e.Duration > 0 { // a dead owner's action has none
			m.actionDuration.Record(ctx, e.Duration.Seconds(), by)
		}
		if e.Outcome == "unknown" {
			m.unknown.Add(ctx, 1, by)
		}
	case ledger.EventBatch:
		m.batchDuration.Record(ctx, e.Duration.Seconds(), by)
		m.batchSize.Record(ctx, float64(e.Count), by)
		return // a failed batch is tried again, so it is no fault yet
	case ledger.EventLease:
		m.leases.Add(ctx, 1, by)
	case ledger.EventUnknowns:
		m.open.Record(ctx, float64(e.Count))
		m.oldest.Record(ctx, e.Duration.Seconds())
	case ledger.EventPlan:
		m.plans.Add(ctx, 1, by)
	case ledger.EventBacklog:
		m.openPlans.Record(ctx, float64(e.Count), by)
		m.oldestPlan.Record(ctx, e.Duration.Seconds(), by)
	case ledger.EventSweep:
		if e.Count > 0 {
			m.swept.Add(ctx, int64(e.Count))
		}
	}
	if e.Err != nil {
		m.faults.Add(ctx, 1, metric.WithAttributeSet(labels(e, kindKey.String(string(e.Kind)))))
	}
}
