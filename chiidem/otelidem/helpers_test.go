package otelidem_test

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"
	"github.com/jmoiron/sqlx"
	"go.opentelemetry.io/otel/attribute"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/chiidem/otelidem"
	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/ledgertest"
)

// secret is in every tenant, key, concrete path and error text of these tests.
const secret = "s3cret"

// meters is an observer, and what it has recorded.
type meters struct {
	t       testing.TB
	reader  *sdkmetric.ManualReader
	observe func(context.Context, ledger.Event)
}

func newMeters(t testing.TB) *meters {
	reader := sdkmetric.NewManualReader()
	return &meters{t, reader, otelidem.Observer(sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader)))}
}

func (m *meters) collect() (all []metricdata.Metrics) {
	m.t.Helper()
	var data metricdata.ResourceMetrics
	if err := m.reader.Collect(context.Background(), &data); err != nil {
		m.t.Fatal(err)
	}
	for _, scope := range data.ScopeMetrics {
		all = append(all, scope.Metrics...)
	}
	return all
}

// series has a number for each set of labels, written as by text.
type series map[string]float64

func text(labels []attribute.KeyValue) string {
	var pairs []string
	for _, label := range labels {
		pairs = append(pairs, strings.TrimPrefix(string(label.Key), "chiidem.")+"="+label.Value.AsString())
	}
	slices.Sort(pairs)
	return strings.Join(pairs, " ")
}

// read returns a counter's or a gauge's values, or a histogram's counts and sums.
func (m *meters) read(name string) (counts, sums series) {
	counts, sums = series{}, series{}
	for _, metric := range m.collect() {
		if metric.Name != name {
			continue
		}
		switch data := metric.Data.(type) {
		case metricdata.Sum[int64]:
			for _, p := range data.DataPoints {
				counts[text(p.Attributes.ToSlice())] = float64(p.Value)
			}
		case metricdata.Gauge[float64]:
			for _, p := range data.DataPoints {
				counts[text(p.Attributes.ToSlice())] = p.Value
			}
		case metricdata.Histogram[float64]:
			for _, p := range data.DataPoints {
				labels := text(p.Attributes.ToSlice())
				counts[labels], sums[labels] = float64(p.Count), p.Sum
			}
		}
	}
	return counts, sums
}

func (m *meters) want(name string, want series) {
	m.t.Helper()
	if got, _ := m.read(name); !maps.Equal(got, want) {
		m.t.Errorf("%s is\n%v, want\n%v", name, got, want)
	}
}

// app is a traced router with the middleware, on an observed ledger.
type app struct {
	*meters
	ledger *ledger.Ledger
	db     *sqlx.DB
	spans  *tracetest.SpanRecorder
	server http.Handler
}

// newApp serves handler at /orders/{id}. When the test ends, it checks that no
// secret has reached a metric or a span.
func newApp(t *testing.T, handler func(*app, http.ResponseWriter, *http.Request), options ...ledger.Option) *app {
	t.Parallel()
	a := &app{meters: newMeters(t), spans: tracetest.NewSpanRecorder()}
	a.ledger, a.db = ledgertest.New(t, append(options, ledger.WithObserver(a.observe),
		ledger.WithLogger(slog.New(slog.DiscardHandler)), ledger.WithSweepInterval(0), ledger.WithTimeout(time.Minute))...)

	router := chi.NewRouter()
	router.Use(middleware.RequestID, chiidem.Middleware(a.ledger, func(*http.Request) string { return secret }))
	router.Post("/orders/{id}", func(w http.ResponseWriter, r *http.Request) { handler(a, w, r) })
	tracer := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(a.spans)).Tracer("test")
	a.server = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, span := tracer.Start(r.Context(), "request")
		defer span.End()
		router.ServeHTTP(w, r.WithContext(ctx))
	})

	t.Cleanup(func() {
		var told []string
		for _, metric := range a.collect() {
			counts, _ := a.read(metric.Name)
			told = append(told, fmt.Sprint(metric.Name, counts))
		}
		for _, span := range a.spans.Ended() {
			told = append(told, describe(span)...)
		}
		for _, line := range told {
			if strings.Contains(line, secret) {
				t.Errorf("a tenant, key, path or error text is in %s", line)
			}
		}
	})
	return a
}

// describe returns a span's attributes, and then each of its events.
func describe(span sdktrace.ReadOnlySpan) []string {
	lines := []string{text(span.Attributes())}
	for _, event := range span.Events() {
		lines = append(lines, event.Name+": "+text(event.Attributes))
	}
	return lines
}

func (a *app) post(path, key string, want int) {
	a.t.Helper()
	req, w := httptest.NewRequest(http.MethodPost, path+secret, nil), httptest.NewRecorder()
	req.Header.Set("Idempotency-Key", key+secret)
	if a.server.ServeHTTP(w, req); w.Code != want {
		a.t.Errorf("status %d, want %d: %s", w.Code, want, w.Body)
	}
}

func action(name string) ledger.Action {
	return ledger.Action{Tenant: secret, Key: name + secret, EntityKey: name + secret, Name: name}
}

func succeed(context.Context, *sqlx.Tx) (any, error) { return secret, nil }

func create(_ *app, w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusCreated) }
