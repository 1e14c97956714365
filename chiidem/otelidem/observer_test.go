package otelidem_test

import (
	"context"
	"errors"
	"log"
	"slices"
	"strings"
	"testing"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/metric"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/chiidem/idempotency/chiidem/otelidem"
	"github.com/chiidem/idempotency/ledger"
)

var replayed = ledger.Event{Kind: ledger.EventRequest, Outcome: "replayed", Route: "/orders", Duration: 2 * time.Millisecond}

func TestDurationsAreSecondsInBucketsThatTellMillisecondsApart(t *testing.T) {
	m := newMeters(t)
	for _, kind := range []ledger.EventKind{ledger.EventRequest, ledger.EventAction, ledger.EventBatch} {
		m.observe(t.Context(), ledger.Event{Kind: kind, Duration: 2 * time.Millisecond})
	}
	checked := 0
	for _, metric := range m.collect() {
		if metric.Unit != "s" {
			continue
		}
		checked++
		p := metric.Data.(metricdata.Histogram[float64]).DataPoints[0]
		if i := slices.Index(p.BucketCounts, 1); p.Sum != 0.002 || p.Bounds[i-1] != 0.001 || p.Bounds[i] != 0.0025 {
			t.Errorf("%s has %v in bucket %d of %v", metric.Name, p.Sum, i, p.Bounds)
		}
	}
	if checked != 3 {
		t.Errorf("%d metrics are in seconds, want 3", checked)
	}
}

func TestADeadOwnersActionIsCountedButNotTimed(t *testing.T) {
	m := newMeters(t)
	m.observe(t.Context(), ledger.Event{Kind: ledger.EventAction, Outcome: "unknown", Name: "mail"})
	m.want("chiidem.outcomes.unknown", series{"action.name=mail outcome=unknown": 1})
	m.want("chiidem.action.duration", nil)
}

func TestEveryErrorButABatchsIsAFault(t *testing.T) {
	m := newMeters(t)
	for kind, outcome := range map[ledger.EventKind]string{
		ledger.EventRequest: "unprotected", ledger.EventSweep: "error", ledger.EventWrite: "abandoned",
		ledger.EventBatch: "error", "later": "new",
	} {
		m.observe(t.Context(), ledger.Event{Kind: kind, Outcome: outcome, Err: errSecret})
	}
	m.want("chiidem.faults", series{
		"kind=request outcome=unprotected": 1, "kind=sweep outcome=error": 1,
		"kind=write outcome=abandoned": 1, "kind=later outcome=new": 1,
	})
	m.want("chiidem.batch.duration", series{"outcome=error": 1})
	m.want("chiidem.sweep.deleted", nil)
}

func TestARequestWhoseClientLeftIsStillCounted(t *testing.T) {
	m := newMeters(t)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	m.observe(ctx, replayed)
	m.want("chiidem.requests", series{"http.route=/orders outcome=replayed": 1})
}

func TestNilMeansTheGlobalProvider(t *testing.T) {
	m := &meters{t: t, reader: sdkmetric.NewManualReader()}
	otel.SetMeterProvider(sdkmetric.NewMeterProvider(sdkmetric.WithReader(m.reader)))
	otelidem.Observer(nil)(t.Context(), replayed)
	m.want("chiidem.requests", series{"http.route=/orders outcome=replayed": 1})
}

// refusingProvider has no histograms.
type refusingProvider struct{ metric.MeterProvider }

func (p refusingProvider) Meter(name string, options ...metric.MeterOption) metric.Meter {
	return refusingMeter{p.MeterProvider.Meter(name, options...)}
}

type refusingMeter struct{ metric.Meter }

func (refusingMeter) Float64Histogram(string, ...metric.Float64HistogramOption) (metric.Float64Histogram, error) {
	return nil, errors.ErrUnsupported
}

func TestARefusedInstrumentIsReportedAndTheRestWork(t *testing.T) {
	var refused []string
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { refused = append(refused, err.Error()) }))
	defer otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { log.Print(err) }))

	m := &meters{t: t, reader: sdkmetric.NewManualReader()}
	otelidem.Observer(refusingProvider{sdkmetric.NewMeterProvider(sdkmetric.WithReader(m.reader))})(t.Context(), replayed)
	m.want("chiidem.requests", series{"http.route=/orders outcome=replayed": 1})
	if len(refused) != 4 || !strings.Contains(refused[0], "chiidem.request.duration") {
		t.Errorf("the error handler heard %q", refused)
	}
}

func BenchmarkObserver(b *testing.B) {
	m, ctx := newMeters(b), b.Context()
	b.ReportAllocs()
	for b.Loop() {
		m.observe(ctx, replayed)
	}
}
