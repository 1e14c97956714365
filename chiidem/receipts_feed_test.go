package chiidem_test

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/go-chi/chi/v5"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

func (s site) feed(target string) (keys string, list receiptList) {
	s.w.Helper()
	got := s.do("GET", target, "")
	s.w.ok(json.Unmarshal([]byte(got.fresh(200, got.body).has("Cache-Control", "no-store").body), &list))
	for _, r := range list.Data {
		keys += r.Key
	}
	return keys, list
}

func (w *world) applyKeys(keys ...string) {
	for _, key := range keys {
		_, err := w.led.Apply(w.Context(), w.action(key, ""), w.insert)
		w.ok(err)
	}
}

func TestAFeedGoesOnFromItsCursorAndKeepsToItsTenant(t *testing.T) {
	w := newWorld(t)
	r := chi.NewRouter()
	r.Mount("/receipts", chiidem.Receipts(w.led, tenantOf))
	r.Method(http.MethodGet, "/all", chiidem.AllReceiptsFeed(w.led))
	w.tenant = "other"
	w.applyKeys("x")
	w.tenant = "acme"
	s := w.serve(r)
	_, page := s.feed("/receipts/feed")
	w.applyKeys("a", "b", "c")
	for _, want := range []string{"ab", "c", ""} {
		var got string
		got, page = s.feed("/receipts/feed?limit=2&cursor=" + page.NextCursor)
		same(w, "the keys", got, want)
		same(w, "has_more", page.HasMore, want == "ab")
		same(w, "a cursor", page.NextCursor != "", true)
	}
	got, all := s.feed("/all")
	same(w, "every tenant's keys", got, "abcx")

	for query, cause := range map[string]string{
		"cursor=" + all.NextCursor: "cursor", "limit=0": "limit", "limit=1001": "limit", "limit=x": "limit",
		"since=24h": "since", "tenant=other": "tenant", "limit=1&limit=2": "twice",
	} {
		s.do("GET", "/receipts/feed?"+query, "").refused(400, "invalid_parameter", cause)
	}
}

func TestTheAnswerToAPrunedFollowerSaysHowToGoOn(t *testing.T) {
	w := newWorld(t)
	s := w.receiptRoutes()
	w.applyKeys("a")
	_, page := s.feed("/receipts/feed")
	w.applyKeys("a", "b")
	_, err := w.led.Prune(w.Context(), ledger.Pruning{Tenant: w.tenant, Before: time.Now()})
	w.ok(err)
	words := strings.Fields(s.do("GET", "/receipts/feed?cursor="+page.NextCursor, "").refused(410, "receipts_pruned").Message)
	got, _ := s.feed("/receipts/feed?cursor=" + words[len(words)-1])
	same(w, "the keys", got, "b")
}

func TestALostCursorIsGone(t *testing.T) {
	w := newWorld(t)
	s := w.receiptRoutes()
	w.applyKeys("a")
	_, page := s.feed("/receipts/feed")
	_, err := w.led.RemoveTenant(t.Context(), ledger.Removal{Tenant: w.tenant})
	w.ok(err)
	s.do("GET", "/receipts/feed?cursor="+page.NextCursor, "").refused(410, "cursor_lost", "from the start")
}
