package interop_test

import (
	"context"
	"database/sql"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	xsam "github.com/XSAM/otelsql"
	"github.com/go-chi/chi/v5"
	"github.com/jmoiron/sqlx"
	nhat "go.nhat.io/otelsql"
	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"
	"go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

// secret is in every key, result and response, often enough to show in base64
// however it is aligned.
const secret = "hush-hush-hush-hush"

func openNhat(driver, dsn string, options ...nhat.DriverOption) (*sql.DB, error) {
	name, err := nhat.Register(driver, options...)
	if err != nil {
		return nil, err
	}
	return sql.Open(name, dsn)
}

func TestOtelsqlWrappersWorkAndExportNoValue(t *testing.T) {
	for name, wrapper := range map[string]struct {
		open            func(provider *trace.TracerProvider, driver, dsn string) (*sql.DB, error)
		showsStatements bool
	}{
		"XSAM": {func(p *trace.TracerProvider, driver, dsn string) (*sql.DB, error) {
			return xsam.Open(driver, dsn, xsam.WithTracerProvider(p))
		}, true},
		"nhat": {func(p *trace.TracerProvider, driver, dsn string) (*sql.DB, error) {
			return openNhat(driver, dsn, nhat.WithTracerProvider(p))
		}, false},
		"nhat, every statement": {func(p *trace.TracerProvider, driver, dsn string) (*sql.DB, error) {
			return openNhat(driver, dsn, nhat.WithTracerProvider(p), nhat.AllowRoot(), nhat.TraceQueryWithoutArgs())
		}, true},
	} {
		for _, driver := range drivers {
			t.Run(name+", "+driver, func(t *testing.T) {
				t.Parallel()
				spans := tracetest.NewSpanRecorder()
				provider := trace.NewTracerProvider(trace.WithSpanProcessor(spans))
				led, db := openShop(t, driver, func(driver, dsn string) (*sql.DB, error) { return wrapper.open(provider, driver, dsn) })
				tourWithSecrets(t, led, otelhttp.NewMiddleware("shop", otelhttp.WithTracerProvider(provider)))
				want(t, "orders", items(t, db), "tea tea")
				must(t, led.Shutdown(t.Context()))

				var ofDatabase, ofLedger int
				for _, span := range spans.Ended() {
					text := describe(span)
					for _, form := range []string{secret[:9], hex.EncodeToString([]byte(secret[:9])), base64.StdEncoding.EncodeToString([]byte(secret[:6]))} {
						if strings.Contains(text, form) {
							t.Fatalf("a span has %q: %.2000s", form, text)
						}
					}
					if strings.Contains(span.InstrumentationScope().Name, "otelsql") {
						ofDatabase++
					}
					if strings.Contains(text, "chiidem_requests") {
						ofLedger++
					}
				}
				want(t, "the wrapper made spans", ofDatabase > 0, true)
				want(t, "spans show the ledger's statements", ofLedger > 0, wrapper.showsStatements)
			})
		}
	}
}

// tourWithSecrets has the ledger store, replay, dedup, fail and read.
func tourWithSecrets(t *testing.T, led *ledger.Ledger, traced func(http.Handler) http.Handler) {
	t.Helper()
	body := strings.Repeat(secret, 2048/len(secret)+1)
	action := func(name string) ledger.Action {
		return ledger.Action{Tenant: "global", Key: name + secret, EntityKey: secret, Name: name}
	}
	handler := func(w http.ResponseWriter, r *http.Request) {
		_, err := led.Apply(r.Context(), action("refused"), func(context.Context, *sqlx.Tx) (any, error) { return nil, errors.New(secret) })
		want(t, "a failed action", fmt.Sprint(err), `action "refused`+secret+`": `+secret)
		_, err = led.Apply(r.Context(), action(r.URL.Path), func(ctx context.Context, tx *sqlx.Tx) (any, error) {
			_, err := tx.ExecContext(ctx, `INSERT INTO orders (item) VALUES ($1)`, "tea")
			return secret, err
		})
		must(t, err)
		_, err = led.Call(r.Context(), action("mail"), func(context.Context, ledger.Attempt) (any, error) { return secret, nil })
		must(t, err)
		_, _ = io.WriteString(w, body)
	}
	r := chi.NewRouter()
	r.Use(traced)
	r.With(chiidem.Middleware(led, chiidem.SingleTenant, chiidem.WithTransaction())).Post("/transaction", handler)
	r.With(chiidem.Middleware(led, chiidem.SingleTenant)).Post("/plain", handler)
	for _, path := range []string{"/transaction", "/plain"} {
		for _, c := range [][2]string{{secret, ""}, {secret, "true"}, {secret + "2", ""}} {
			got := post(r, path, c[0])
			want(t, path, fmt.Sprint(got.Code, got.Body.String() == body), "200 true")
			want(t, path+" is replayed", got.Header().Get("Idempotency-Replayed"), c[1])
		}
	}
	records, err := led.Inspect(t.Context(), "global", "mail"+secret)
	want(t, "the action is found", err == nil && records.Action != nil, true)
	forgotten, err := led.Forget(t.Context(), "global", secret)
	want(t, "forgotten", fmt.Sprint(forgotten, err), "2 <nil>")
}

func describe(span trace.ReadOnlySpan) string {
	text, attributes := span.Name()+" "+span.Status().Description, span.Attributes()
	for _, event := range span.Events() {
		attributes = append(attributes, event.Attributes...)
	}
	for _, attribute := range attributes {
		text += " " + attribute.Value.String()
	}
	return text
}
