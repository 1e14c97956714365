package chiidem_test

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"
	"github.com/google/uuid"
	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

func (w *world) receiptRoutes(layers ...layer) site {
	r := chi.NewRouter()
	r.Use(layers...)
	r.Mount("/receipts", chiidem.Receipts(w.led, tenantOf))
	return w.serve(r)
}

type receiptList struct {
	Data       []ledger.Receipt
	HasMore    bool   `json:"has_more"`
	NextCursor string `json:"next_cursor"`
}

func (s site) list(query string) (list receiptList) {
	s.w.Helper()
	got := s.do("GET", "/receipts?"+query, "")
	s.w.ok(json.Unmarshal([]byte(got.fresh(200, got.body).body), &list))
	return list
}

func TestEveryFilterChoosesItsReceipts(t *testing.T) {
	w := newWorld(t)
	var made []ledger.Receipt
	note := func(r ledger.Receipt, _ error) { made = append(made, r) }
	for _, w.tenant = range []string{"other", "acme"} {
		made = nil
		note(w.led.Apply(t.Context(), w.action("a & b", "order:1"), w.insert))
		note(w.led.Apply(t.Context(), w.action("a & b", "order:2"), w.insert))
		note(w.led.Apply(t.Context(), w.action("bad", ""), func(context.Context, *sqlx.Tx) (any, error) { return nil, errBoom }))
		w.serve(router(func(_ http.ResponseWriter, r *http.Request) {
			receipts, err := w.led.RunPlan(r.Context(), "plan-1", ledger.CallStep(ledger.Action{Tenant: w.tenant, Key: "mail", Name: "notify"}, sendMail))
			note(receipts[0], err)
		}, middleware.RequestID, w.middleware())).order("X-Request-Id", "req-1").fresh(200, "")
	}
	s, third := w.receiptRoutes(), url.QueryEscape(made[2].At.Format(time.RFC3339Nano))
	for query, want := range map[string]string{
		"": "3210", "idempotency_key=a+%26+b": "10", "entity_key=order:2": "1", "action=notify": "3",
		"disposition=DEDUP": "1", "disposition=failed": "2", "ok=true": "310", "ok=false": "2", "payload_mismatch=true": "1",
		"plan_id=plan-1": "3", "request_id=req-1": "3", "duplicate_of=" + made[0].ID.String(): "1",
		"since=" + third: "32", "until=" + third: "10", "since=24h": "3210", "until=2020-01-01": "", "limit=2": "32",
		"action=refund&ok=true&ok=true": "10", "action=": "3210", "action=%27+OR+%27%27%3D%27": "",
	} {
		got := ""
		for _, r := range s.list(query).Data {
			got += fmt.Sprint(slices.IndexFunc(made, func(m ledger.Receipt) bool { return m.ID == r.ID }))
		}
		same(w, query, got, want)
	}
}

func TestPagingShowsEachReceiptOnce(t *testing.T) {
	w := newWorld(t)
	s := w.receiptRoutes(w.middleware())
	s.do("GET", "/receipts/", "").fresh(200, `{"data":[],"has_more":false,"next_cursor":null}`+"\n").
		has("Content-Type", "application/json").has("Cache-Control", "no-store")
	propose := func() uuid.UUID {
		r, err := w.led.Apply(t.Context(), w.action("refund", ""), w.insert)
		w.ok(err)
		return r.ID
	}
	var want, got []uuid.UUID
	for range 21 {
		want = slices.Insert(want, 0, propose())
	}
	same(w, "the default page", len(s.list("").Data), 20)
	for page, pages := s.list("limit=7"), 1; ; page, pages = s.list("limit=7&cursor="+page.NextCursor), pages+1 {
		for _, r := range page.Data {
			got = append(got, r.ID)
		}
		if propose(); !page.HasMore {
			same(w, "pages", pages, 3)
			break
		}
	}
	same(w, "receipts", fmt.Sprint(got), fmt.Sprint(want))
}

func TestReceiptsAreNeverAnotherTenants(t *testing.T) {
	w := newWorld(t)
	var receipt ledger.Receipt
	for range 2 {
		var err error
		receipt, err = w.led.Apply(t.Context(), w.action("refund", ""), w.insert)
		w.ok(err)
	}
	s, path := w.receiptRoutes(), "/receipts/"+receipt.ID.String()
	var fields map[string]json.RawMessage
	w.ok(json.Unmarshal([]byte(s.do("GET", path, "").body), &fields))
	same(w, "id", string(fields["id"]), `"`+receipt.ID.String()+`"`)
	same(w, "fields", strings.Join(slices.Sorted(maps.Keys(fields)), " "),
		"action at disposition duplicate_of entity_key error id idempotency_key ok payload_mismatch plan_id request_id result tenant")

	cursor := s.list("limit=1").NextCursor
	w.tenant = "other"
	s.do("GET", path, "").refused(404, "not_found")
	same(w, "receipts", len(s.list("").Data), 0)
	same(w, "receipts at another's cursor", len(s.list("cursor="+cursor).Data), 0)
	s.do("GET", "/receipts?tenant=acme", "").refused(400, "invalid_parameter", "not a filter")
	s.do("GET", path, "", "Tenant", "").refused(401, "unauthenticated")
	s.do("GET", "/receipts", "", "Tenant", "").refused(401, "unauthenticated")
}

func TestBadReceiptQueryIsRefusedNamingTheCause(t *testing.T) {
	w := newWorld(t)
	s := w.receiptRoutes()
	for query, cause := range map[string]string{
		"limit=0": "limit", "limit=101": "limit", "limit=ten": "limit", "cursor=abc": "cursor", "disposition=done": "disposition",
		"ok=maybe": "ok", "since=yesterday": "since", "until=2026-13-01": "until", "duplicate_of=1": "duplicate_of", "colour=red": "colour",
		"action=a&action=b": "twice", "action=%zz": "query string", "a=1;b=2": "query string",
		"action=%00": "NUL", "entity_key=%ff": "UTF-8", "plan_id=" + strings.Repeat("x", 4096): "longer",
	} {
		s.do("GET", "/receipts?"+query, "").refused(400, "invalid_parameter", cause)
	}
	for _, id := range []string{"1", "%00", uuid.Nil.String(), uuid.NewString()} {
		s.do("GET", "/receipts/"+id, "").refused(404, "not_found")
	}
	same(w, "POST", s.do("POST", "/receipts", "").StatusCode, 405)
	w.link.cut()
	s.do("GET", "/receipts", "").has("Retry-After", "2").refused(503, "ledger_unavailable")
	same(w, "route", w.event(ledger.EventError, "ledger_unavailable").Route, "/receipts")
}

func TestReceiptErrorsFollowTheirOwnOptionsOrElseTheMiddlewares(t *testing.T) {
	w := newWorld(t)
	rfc9457 := chiidem.WithErrorRenderer(chiidem.RenderProblemJSON)
	w.receiptRoutes(w.middleware(rfc9457)).do("GET", "/receipts/1", "").has("Content-Type", "application/problem+json")

	own := w.middleware(rfc9457)(http.StripPrefix("/receipts", chiidem.Receipts(w.led, tenantOf, chiidem.WithDocURL("https://example.com"))))
	same(w, "doc_url", w.serve(own).do("GET", "/receipts/1", "").refused(404, "not_found").DocURL, "https://example.com/not_found")
}

func TestReceiptsAreServedUnderATransactionOnAPoolOfOne(t *testing.T) {
	w := newWorld(t)
	w.instance = w.open(1, ledger.WithTimeout(10*time.Second))
	s := w.receiptRoutes(w.middleware(chiidem.WithTransaction()))
	same(w, "receipts", len(s.list("").Data), 0)
	s.do("GET", "/receipts/"+uuid.NewString(), "").refused(404, "not_found")
}
