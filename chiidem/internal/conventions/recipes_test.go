package conventions_test

import (
	"cmp"
	"encoding/json"
	"errors"
	"net/http"
	"strconv"
	"strings"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"
	"github.com/google/uuid"

	"github.com/chiidem/idempotency/canonical"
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
	chiidem.WithFingerprint(businessFields),
	chiidem.WithErrorRenderer(renderPayments),
}

func businessFields(_ *http.Request, body []byte) ([]byte, error) {
	var payment struct {
		Amount      json.Number `json:"amount"`
		Currency    string      `json:"currency"`
		Destination string      `json:"destination"`
	}
	if json.Unmarshal(body, &payment) != nil {
		return nil, errors.New("the body must be a payment in JSON")
	}
	fields, err := json.Marshal(payment)
	if err != nil {
		return nil, err
	}
	return canonical.JSON(fields) // 10.50 is 10.5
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
	chiidem.WithErrorRenderer(renderStripe),
	chiidem.WithOnReplay(func(status int, header http.Header) int {
		if status >= 400 {
			header.Set("Stripe-Should-Retry", "false")
		}
		return status
	}),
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

func writeJSON(w http.ResponseWriter, status int, contentType string, body map[string]any) {
	w.Header().Set("Content-Type", contentType)
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body)
}
