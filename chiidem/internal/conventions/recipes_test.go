package conventions_test

import (
	"cmp"
	"encoding/json"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"
	"github.com/google/uuid"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

func routes(led *ledger.Ledger, recipe []chiidem.Option) http.Handler {
	r := chi.NewRouter()
	r.Use(middleware.RequestID, middleware.Recoverer, cors)
	r.Use(authenticate)
	idempotent := chiidem.Middleware(led, tenantOf, recipe...)
	r.With(mayRefund, idempotent).Post("/refunds", createRefund)
	return r
}

var fibric = []chiidem.Option{
	chiidem.WithDocURL("https://docs.example.com/errors"),
	chiidem.WithOnReplay(func(status int, _ http.Header) int {
		if status/100 == 2 {
			return http.StatusOK
		}
		return status
	}),
}

var fullStackHero = []chiidem.Option{
	chiidem.WithMethods("POST", "PUT", "PATCH", "DELETE"),
	chiidem.WithMaxKeyLength(128),
	chiidem.WithTenantScope(),
	chiidem.WithMismatch(chiidem.MismatchReplay),
}

func orGlobal(tenantOf chiidem.TenantFunc) chiidem.TenantFunc {
	return func(r *http.Request) string { return cmp.Or(tenantOf(r), "global") }
}

var uuidAnd422 = []chiidem.Option{
	chiidem.WithKeyValidator(chiidem.UUIDKey),
	chiidem.WithConflictStatus(http.StatusUnprocessableEntity),
	chiidem.WithErrorRenderer(renderFault),
}

func renderFault(w http.ResponseWriter, _ *http.Request, p chiidem.Problem) {
	writeJSON(w, p.Status, "application/json", map[string]any{"fault": map[string]any{
		"faultId": uuid.NewString(),
		"traceId": p.RequestID,
		"errors":  []map[string]string{{"errorCode": strings.ToUpper(p.Code), "description": p.Message}},
	}})
}

var appstrate = []chiidem.Option{
	chiidem.WithMethods("POST", "PUT", "PATCH", "DELETE"),
	chiidem.WithRawFingerprint(),
	chiidem.WithFailOpen(),
	chiidem.WithDocURL("https://docs.example.com/errors"),
	chiidem.WithErrorRenderer(renderAppstrate),
}

func renderAppstrate(w http.ResponseWriter, _ *http.Request, p chiidem.Problem) {
	if p.Status == http.StatusConflict {
		p.Code = "conflict"
	}
	writeJSON(w, p.Status, "application/problem+json", map[string]any{
		"type": p.DocURL, "title": http.StatusText(p.Status), "status": p.Status,
		"code": p.Code, "detail": p.Message, "requestId": p.RequestID,
	})
}

var strictPayments = []chiidem.Option{
	chiidem.WithMethods("POST"),
	chiidem.WithStoredStatuses(func(status int) bool { return status/100 == 2 }),
	chiidem.WithTenantScope(),
	chiidem.WithIgnoredFields("sent_at", "trace_id"),
	chiidem.WithErrorRenderer(renderPayments),
}

func renderPayments(w http.ResponseWriter, _ *http.Request, p chiidem.Problem) {
	switch p.Code {
	case "idempotency_conflict":
		p.Code = "idempotency_key_reuse"
	case "idempotency_in_progress":
		p.Code = "request_in_progress"
	}
	writeJSON(w, p.Status, "application/json", map[string]any{"error": p.Code, "message": p.Message})
}

var ietfDraft = []chiidem.Option{
	chiidem.WithKeyRequired(),
	chiidem.WithConflictStatus(http.StatusUnprocessableEntity),
	chiidem.WithDocURL("https://docs.example.com/errors"),
	chiidem.WithErrorRenderer(chiidem.RenderProblemJSON),
}

var stripe = []chiidem.Option{
	chiidem.WithMethods("POST"),
	chiidem.WithTenantScope(),
	chiidem.WithReplayHeader("Idempotent-Replayed"),
	chiidem.WithStoredStatuses(func(int) bool { return true }),
	chiidem.WithConflictStatus(http.StatusBadRequest),
	chiidem.WithWait(30 * time.Second),
	chiidem.WithErrorRenderer(renderStripe),
	chiidem.WithOnReplay(func(status int, header http.Header) int {
		if status >= 400 {
			header.Set("Stripe-Should-Retry", "false")
		}
		return status
	}),
}

func stripeRequestID(next http.Handler) http.Handler {
	return middleware.RequestID(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Request-Id", middleware.GetReqID(r.Context()))
		next.ServeHTTP(w, r)
	}))
}

func renderStripe(w http.ResponseWriter, r *http.Request, p chiidem.Problem) {
	w.Header().Set("Stripe-Should-Retry", strconv.FormatBool(p.RetryAfter > 0 && p.Code != "outcome_unknown"))
	switch p.Code {
	case "idempotency_conflict":
		p.Type = "idempotency_error"
	case "idempotency_in_progress":
		p.Type, p.Code = "idempotency_error", "idempotency_key_in_use"
	case "internal_error":
		p.Message = "The request failed on the server, and may have taken effect."
	}
	chiidem.RenderEnvelope(w, r, p)
}

var stripeV2 = []chiidem.Option{
	chiidem.WithMethods("POST", "DELETE"),
	chiidem.WithTTL(30 * 24 * time.Hour),
	chiidem.WithReplayHeader("Idempotent-Replayed"),
	chiidem.WithStoredStatuses(func(status int) bool { return status < 400 }),
	chiidem.WithConflictStatus(http.StatusBadRequest),
	chiidem.WithWait(30 * time.Second),
	chiidem.WithErrorRenderer(func(w http.ResponseWriter, r *http.Request, p chiidem.Problem) {
		if p.Status >= 500 {
			p.RetryAfter = max(p.RetryAfter, time.Second) // so Stripe-Should-Retry is true
		}
		renderStripe(w, r, p)
	}),
}

func writeJSON(w http.ResponseWriter, status int, contentType string, body map[string]any) {
	w.Header().Set("Content-Type", contentType)
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body)
}
