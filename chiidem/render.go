package chiidem

import (
	"cmp"
	"encoding/json"
	"net/http"
	"time"
)

// Problem is an error on its way to a client.
type Problem struct {
	Status int
	// Type is invalid_request_error, authentication_error, conflict_error or
	// api_error. Code names the error itself, such as idempotency_conflict.
	Type, Code string
	// Message tells the client what to do.
	Message string
	// DocURL is empty without [WithDocURL].
	DocURL    string
	RequestID string
	// RetryAfter is zero unless the same request can succeed later. Its header
	// is set already.
	RetryAfter time.Duration
	// OriginalStatus is the status of a response that cannot be replayed.
	OriginalStatus int
}

// ErrorRenderer writes a problem's status and body.
type ErrorRenderer func(http.ResponseWriter, *http.Request, Problem)

// RenderEnvelope is the default [ErrorRenderer]:
//
//	{"error":{"type":"conflict_error","code":"idempotency_conflict","message":"…","request_id":"…"}}
func RenderEnvelope(w http.ResponseWriter, _ *http.Request, p Problem) {
	type body struct {
		Type           string `json:"type"`
		Code           string `json:"code"`
		Message        string `json:"message"`
		DocURL         string `json:"doc_url,omitempty"`
		RequestID      string `json:"request_id"`
		OriginalStatus int    `json:"original_status,omitempty"`
	}
	writeJSON(w, p.Status, "application/json", map[string]body{
		"error": {p.Type, p.Code, p.Message, p.DocURL, p.RequestID, p.OriginalStatus},
	})
}

// RenderProblemJSON is an [ErrorRenderer] for RFC 9457's
// application/problem+json. Its type is the doc URL, and it adds the members
// code and request_id.
func RenderProblemJSON(w http.ResponseWriter, _ *http.Request, p Problem) {
	writeJSON(w, p.Status, "application/problem+json", struct {
		Type           string `json:"type"`
		Title          string `json:"title"`
		Status         int    `json:"status"`
		Detail         string `json:"detail"`
		Code           string `json:"code"`
		RequestID      string `json:"request_id"`
		OriginalStatus int    `json:"original_status,omitempty"`
	}{cmp.Or(p.DocURL, "about:blank"), http.StatusText(p.Status), p.Status, p.Message, p.Code, p.RequestID, p.OriginalStatus})
}

func writeJSON[T any](w http.ResponseWriter, status int, contentType string, body T) {
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // only a client that has left can fail it
}
