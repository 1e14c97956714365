package chiidem_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/go-chi/chi/v5/middleware"
	"github.com/google/uuid"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

func failWith(err error) http.HandlerFunc {
	return func(rw http.ResponseWriter, r *http.Request) { chiidem.WriteError(rw, r, err) }
}

// Each scene provokes one row of the error table.
var errorRows = []struct {
	status     int
	code, kind string
	retry      bool
	scene      func(w *world) reply
}{
	{400, "invalid_parameter", "invalid_request_error", false, func(w *world) reply {
		return w.orders(w.create).post("/orders", "", "")
	}},
	{400, "idempotency_key_required", "invalid_request_error", false, func(w *world) reply {
		return w.orders(w.create, chiidem.WithKeyRequired()).do("POST", "/orders", "")
	}},
	{401, "unauthenticated", "authentication_error", false, func(w *world) reply {
		return w.orders(w.create).order("Tenant", "")
	}},
	{409, "idempotency_conflict", "conflict_error", false, func(w *world) reply {
		return w.running().post("/orders", "k", "another")
	}},
	{409, "idempotency_in_progress", "conflict_error", true, func(w *world) reply {
		return w.running().order()
	}},
	{409, "outcome_unknown", "conflict_error", true, func(w *world) reply {
		s := w.running(chiidem.WithHoldAfterCrash())
		w.lapse()
		return s.order()
	}},
	{410, "idempotency_not_replayable", "conflict_error", false, func(w *world) reply {
		s := w.orders(w.create, chiidem.WithWithheldResponses())
		s.order()
		return s.order()
	}},
	{413, "request_too_large", "invalid_request_error", false, func(w *world) reply {
		return w.orders(w.create, chiidem.WithMaxRequestBody(1)).order()
	}},
	{500, "internal_error", "api_error", false, func(w *world) reply {
		s := w.orders(w.create)
		s.order()
		w.db.MustExec(`UPDATE chiidem_requests SET header = '\xff' WHERE ` + w.mine())
		return s.order()
	}},
	{503, "ledger_unavailable", "api_error", true, func(w *world) reply {
		w.instance = w.open(2)
		w.link.cut()
		return w.orders(w.create).order()
	}},
}

// running returns a site on which an order is in its handler until the test ends.
func (w *world) running(options ...chiidem.Option) site {
	g := w.gate()
	s := w.orders(w.first(g.then(answer(201, "late"))), options...)
	s.start(g)
	return s
}

func TestEveryErrorHasItsBodyAndItsEvent(t *testing.T) {
	w := newWorld(t)
	for _, row := range errorRows {
		w.run(row.code, func(w *world) {
			got := row.scene(w).has("Content-Type", "application/json")
			body := got.refused(row.status, row.code)
			same(w, "type", body.Type, row.kind)
			same(w, "Retry-After is 2", got.Header.Get("Retry-After") == "2", row.retry)
			same(w, "has doc_url", strings.Contains(got.body, "doc_url"), false)
			same(w, "the message is a sentence", strings.HasSuffix(body.Message, "."), true)
			same(w, "the message shows the database", strings.Contains(body.Message, "chiidem_") || strings.Contains(body.Message, "link"), false)
			w.ok(uuid.Validate(body.RequestID))
			if row.status >= 402 {
				got.has("Idempotency-Key", "k")
			}
			event := w.event(ledger.EventRequest, row.code)
			same(w, "route", event.Route, "/orders")
			same(w, "the event is a fault", event.Err != nil, row.status >= 500)
		})
	}
}

func TestWriteErrorAnswersEachLedgerErrorInTheRoutesForm(t *testing.T) {
	w := newWorld(t)
	_, invalid := w.led.Apply(t.Context(), w.action("", ""), w.insert)
	for _, c := range []struct {
		err           error
		status        int
		code, says    string
		retry, stored bool
	}{
		{invalid, 400, "invalid_parameter", "is empty.", false, true},
		{errors.Join(errBoom, invalid, errors.New("SELECT")), 400, "invalid_parameter", "is empty.", false, true},
		{ledger.ErrInvalid, 400, "invalid_parameter", "check its parameters", false, true},
		{ledger.ErrNotFound, 404, "not_found", "no such", false, true},
		{ledger.ErrConflict, 409, "idempotency_conflict", "new key", false, true},
		{ledger.ErrInProgress, 409, "idempotency_in_progress", "Retry", true, false},
		{ledger.ErrEntityLocked, 409, "entity_locked", "Retry", true, false},
		{ledger.ErrOutcomeUnknown, 409, "outcome_unknown", "resolved", true, false},
		{errors.Join(ledger.ErrUnavailable, ledger.ErrOutcomeUnknown), 409, "outcome_unknown", "resolved", true, false},
		{ledger.ErrUnavailable, 503, "ledger_unavailable", "Retry", true, false},
		{context.DeadlineExceeded, 500, "internal_error", "Retry", false, false},
	} {
		w.run(c.code, func(w *world) {
			h := failWith(fmt.Errorf("SELECT before: %w: SELECT after", c.err))
			s := w.orders(h)
			for _, got := range []reply{w.serve(h).order(), s.do("POST", "/orders", ""), s.order()} {
				got.refused(c.status, c.code, c.says)
				same(w, "Retry-After is 2", got.Header.Get("Retry-After") == "2", c.retry)
				same(w, "shows SQL", strings.Contains(got.body, "SELECT"), false)
			}
			same(w, "stored", s.order().isReplay(), c.stored)

			styled := w.orders(h, chiidem.WithErrorRenderer(func(rw http.ResponseWriter, _ *http.Request, p chiidem.Problem) {
				rw.WriteHeader(p.Status)
				fmt.Fprint(rw, p.Code, " ", p.RetryAfter > 0)
			}))
			styled.post("/orders", "styled", "").fresh(c.status, fmt.Sprint(c.code, " ", c.retry))
			styled.do("GET", "/orders", "").fresh(c.status, fmt.Sprint(c.code, " ", c.retry))
		})
	}
}

func TestWriteErrorLogsWhatItHides(t *testing.T) {
	w := newWorld(t)
	got := w.orders(failWith(errBoom)).post("/orders/7", "k", "")
	same(w, "shows the cause", strings.Contains(got.refused(500, "internal_error").Message, "boom"), false)
	same(w, "event", w.event(ledger.EventError, "internal_error"), ledger.Event{
		Kind: ledger.EventError, Outcome: "internal_error", Route: "/orders/{id}", Tenant: "acme", Key: "k", Err: errBoom,
	})
}

func TestErrorCarriesChisRequestID(t *testing.T) {
	w := newWorld(t)
	h := failWith(errBoom)
	outside, inside := w.serve(router(h, middleware.RequestID, w.middleware())), w.serve(router(h, w.middleware(), middleware.RequestID))
	same(w, "the middleware's", outside.post("/orders", "", "", "X-Request-Id", "a").refused(400, "invalid_parameter").RequestID, "a")
	same(w, "the handler's", outside.order("X-Request-Id", "b").refused(500, "internal_error").RequestID, "b")
	same(w, "with RequestID inside", inside.order("X-Request-Id", "c").refused(500, "internal_error").RequestID, "c")
}

func TestErrorOptions(t *testing.T) {
	w := newWorld(t)
	locked := func(options ...chiidem.Option) reply {
		return w.orders(failWith(ledger.ErrEntityLocked), options...).order()
	}
	for base, want := range map[string]string{
		"https://example.com/errors": "/errors/", "https://example.com/errors/": "/errors/",
		"https://example.com/errors#": "/errors#", "https://example.com/e?code=": "/e?code=",
	} {
		same(w, "doc_url", locked(chiidem.WithDocURL(base)).refused(409, "entity_locked").DocURL, "https://example.com"+want+"entity_locked")
	}
	for after, want := range map[time.Duration]string{time.Millisecond: "1", time.Second: "1", 2500 * time.Millisecond: "3"} {
		locked(chiidem.WithRetryAfter(after)).has("Retry-After", want)
	}

	type problem struct {
		Type, Title, Code string
		Status            int
	}
	rfc9457 := chiidem.WithErrorRenderer(chiidem.RenderProblemJSON)
	for kind, got := range map[string]reply{
		"about:blank":                       locked(rfc9457),
		"https://example.com/entity_locked": locked(rfc9457, chiidem.WithDocURL("https://example.com")),
	} {
		var body struct {
			problem
			Detail    string
			RequestID string `json:"request_id"`
		}
		w.ok(json.Unmarshal([]byte(got.has("Content-Type", "application/problem+json").body), &body))
		same(w, "problem", body.problem, problem{kind, "Conflict", "entity_locked", 409})
		same(w, "has detail and request_id", body.Detail != "" && body.RequestID != "", true)
	}
}
