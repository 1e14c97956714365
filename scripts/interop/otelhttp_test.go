package interop_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/go-chi/chi/v5"
	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"
	"go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	"go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger/ledgertest"
)

func TestOtelhttpLabelsEveryRequestWithItsRoute(t *testing.T) {
	t.Parallel()
	led, _ := ledgertest.New(t)
	const route = "/shops/{shop}/orders"
	nothing := func(http.ResponseWriter, *http.Request) {}
	for name, build := range map[string]func(layers ...func(http.Handler) http.Handler) http.Handler{
		"chi": func(layers ...func(http.Handler) http.Handler) http.Handler {
			r := chi.NewRouter()
			r.Use(layers...)
			r.Route("/shops/{shop}", func(r chi.Router) { r.HandleFunc("/orders", nothing) })
			return r
		},
		"ServeMux": func(layers ...func(http.Handler) http.Handler) http.Handler {
			mux := http.NewServeMux()
			mux.HandleFunc(route, nothing)
			return chi.Chain(layers...).Handler(mux)
		},
	} {
		t.Run(name, func(t *testing.T) {
			spans, reader := tracetest.NewSpanRecorder(), metric.NewManualReader()
			h := build(otelhttp.NewMiddleware("shop",
				otelhttp.WithTracerProvider(trace.NewTracerProvider(trace.WithSpanProcessor(spans))),
				otelhttp.WithMeterProvider(metric.NewMeterProvider(metric.WithReader(reader))),
			), chiidem.Middleware(led, func(*http.Request) string { return name }))

			requests := []struct {
				what, method, body string
				status             int
			}{{"unkeyed", "GET", "", 200}, {"first", "POST", "", 200}, {"replay", "POST", "", 200}, {"conflict", "POST", "x", 409}}
			for i, c := range requests {
				r, w := httptest.NewRequest(c.method, "/shops/7/orders", strings.NewReader(c.body)), httptest.NewRecorder()
				r.Header.Set("Idempotency-Key", "k")
				h.ServeHTTP(w, r)
				want(t, c.what, fmt.Sprint(w.Code, " ", spans.Ended()[i].Name()), fmt.Sprint(c.status, " ", c.method, " ", route))
			}

			var collected metricdata.ResourceMetrics
			if err := reader.Collect(t.Context(), &collected); err != nil {
				t.Fatal(err)
			}
			labelled := 0
			for _, m := range collected.ScopeMetrics[0].Metrics {
				if durations, ok := m.Data.(metricdata.Histogram[float64]); ok && m.Name == "http.server.request.duration" {
					for _, point := range durations.DataPoints {
						if label, _ := point.Attributes.Value("http.route"); label.AsString() == route {
							labelled += int(point.Count)
						}
					}
				}
			}
			want(t, "durations with the route", labelled, len(requests))
		})
	}
}
