package page_test

import (
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/go-chi/chi/v5"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

func TestItWorksUnderAnyPrefix(t *testing.T) {
	s := newSite(t)
	s.apply(refund("1"))
	router, mux := chi.NewRouter(), http.NewServeMux()
	router.Route("/shops/{shop}", func(r chi.Router) { r.Mount("/receipts", s.page) })
	router.Get("/one", s.page.ServeHTTP)
	mux.Handle("/stripped/", http.StripPrefix("/stripped", s.page))
	mux.Handle("/", router)
	server := httptest.NewServer(mux)
	defer server.Close()

	for _, prefix := range []string{"/shops/a%2Fb/receipts", "/shops/7/receipts/", "/one", "/stripped/"} {
		resp, err := server.Client().Get(server.URL + prefix + "?q=refund:1")
		if err != nil {
			t.Fatal(err)
		}
		resp.Body.Close()
		if got, want := resp.Request.URL.RequestURI(), prefix+"?idempotency_key=refund%3A1"; got != want || resp.StatusCode != http.StatusOK {
			t.Errorf("a search led to %s at %s, want 200 at %s", resp.Status, got, want)
		}
	}
	links := s.get("?entity_key=order:1", 200).all(`(?:href|src|action)="(.*?)"`)
	if len(links) == 0 || slices.ContainsFunc(links, func(link string) bool { return link[0] != '?' && link[0] != '#' }) {
		t.Errorf("want only links within the page, got %q", links)
	}
}

func TestATenantSeesOnlyItsOwn(t *testing.T) {
	s := newSite(t)
	other := refund("secret")
	other.Tenant = "globex"
	theirs := s.propose(other, "p", "r", nil, errors.New("timeout"))

	s.get("", 200).says("No receipts yet", "Nothing to count").omits("secret")
	s.get("?idempotency_key=refund:secret", 200).says("No record")
	s.get("?q="+theirs.ID.String(), 200).says("Nothing is named")
	s.get("?tenant=globex", 400).omits("secret")

	s.page = chiidem.ReceiptsPage(s.led, func(*http.Request) string { return "" })
	s.get("", 401).says("Sign in").omits("Filters")
}

func TestFiltersNarrowTheListAndFillTheForm(t *testing.T) {
	s := newSite(t)
	first, second := s.apply(refund("1")), s.apply(refund("1"))
	mail := ledger.Action{Tenant: "acme", Key: "mail:2", EntityKey: "order:2", Name: "mail"}
	failed := s.propose(mail, "plan-2", "request-2", nil, ledger.NotApplied(errors.New("refused")))

	for query, want := range map[string][]ledger.Receipt{
		"action=&since=&ok=":                {failed, second, first},
		"idempotency_key=refund:1":          {second, first},
		"entity_key=order:2":                {failed},
		"action=refund&disposition=applied": {first},
		"plan_id=plan-2":                    {failed},
		"request_id=request-1&limit=1":      {second},
		"ok=false&since=1h":                 {failed},
		"duplicate_of=" + first.ID.String(): {second},
		"payload_mismatch=true":             nil,
		"until=2001-01-01":                  nil,
	} {
		got := s.get("?"+query, 200).receiptIDs()
		if !slices.EqualFunc(got, want, func(id string, r ledger.Receipt) bool { return id == r.ID.String() }) {
			t.Errorf("%s lists %q, want %v", query, got, want)
		}
	}
	if got := s.get("?disposition=dedup&ok=1", 200).all(`<option selected>(.*?)<`); !slices.Equal(got, []string{"DEDUP", "true"}) {
		t.Errorf("the form has %q selected, want DEDUP and true", got)
	}
}

func TestPagingKeepsTheFiltersAndShowsEachReceiptOnce(t *testing.T) {
	s := newSite(t)
	s.duplicate(s.apply(refund("1")), 45, "1 second")
	var ids []string
	for next := []string{"?disposition=dedup"}; len(next) > 0; {
		page := s.get(next[0], 200)
		ids, next = append(ids, page.receiptIDs()...), page.all(`rel="next" href="(.*?)"`)
	}
	if distinct := slices.Compact(slices.Sorted(slices.Values(ids))); len(ids) != 45 || len(distinct) != 45 {
		t.Errorf("%d receipts, %d distinct, want 45", len(ids), len(distinct))
	}
}

func TestSearchFindsWhateverIsPasted(t *testing.T) {
	s := newSite(t)
	receipt := s.apply(refund("1"))
	s.apply(refund("1 "))
	for text, want := range map[string]string{
		"refund:1":          "?idempotency_key=refund%3A1",
		"refund:1 ":         "?idempotency_key=refund%3A1+",
		" order:1\t":        "?entity_key=order%3A1",
		"plan-1":            "?plan_id=plan-1",
		"request-1":         "?request_id=request-1",
		"refund":            "?action=refund",
		receipt.ID.String(): "?idempotency_key=refund%3A1",
	} {
		if got := s.get("?q="+url.QueryEscape(text), 303).Header().Get("Location"); got != want {
			t.Errorf("%q leads to %s, want %s", text, got, want)
		}
	}
	for _, text := range []string{"REFUND:1", " ", "\x00\xff", strings.Repeat("k", 300), strings.Repeat("k", 5000)} {
		s.get("?q="+url.QueryEscape(text), 200).says("Nothing is named")
	}
}

func TestEachBarLeadsToTheReceiptsThatItCounts(t *testing.T) {
	s := newSite(t)
	for i, gap := range []string{"1 millisecond", "7 seconds", "50 minutes", "40 days", "20 years"} {
		s.duplicate(s.apply(refund(fmt.Sprint(i))), 12, gap)
		page := s.get(fmt.Sprint("?disposition=dedup&idempotency_key=refund:", i), 200).says("1 APPLIED 12 DEDUP")
		titles, total := page.all(`<title>.*: (\d+) DEDUP</title>`), 0
		for bar, link := range page.all(`href="(.*?)" tabindex="-1"`) {
			listed := len(s.get(link, 200).receiptIDs())
			if total += listed; fmt.Sprint(listed) != titles[bar] {
				t.Errorf("%s apart: a bar of %s leads to %d receipts", gap, titles[bar], listed)
			}
		}
		if total != 12 {
			t.Errorf("%s apart: the bars hold %d receipts, want 12", gap, total)
		}
	}
}

func TestABroadChartCoversADayAndSaysSo(t *testing.T) {
	s := newSite(t)
	s.duplicate(s.apply(refund("1")), 10, "10 hours")
	if page := s.get("", 200).says("1 APPLIED 2 DEDUP in the last 24 hours"); len(page.receiptIDs()) != 11 {
		t.Errorf("the list has %d receipts, want all 11", len(page.receiptIDs()))
	}
	s.get("?until=35h", 200).says("2 DEDUP in the final 24 hours")
	s.get("?since=7d", 200).says("1 APPLIED 10 DEDUP").omits("24 hours")
	s.get("?until=0001-01-01T01:00:00Z", 200).says("could not be counted", "No receipts match")
}

func TestUsersTextStaysText(t *testing.T) {
	s := newSite(t)
	s.proposeHostile()
	escaped := url.QueryEscape(hostile)
	for query, status := range map[string]int{
		"": 200, "?idempotency_key=" + escaped: 200, "?q=x" + escaped: 200, "?since=" + escaped: 400, "?" + escaped + "=1": 400,
	} {
		page := s.get(query, status).says(hostile[:40])
		if markup := page.Body.String(); strings.Contains(markup, "<script") || strings.Contains(markup, "<img") {
			t.Errorf("%s let markup through:\n%s", query, markup)
		}
		page.omits("\u202e")
	}
	s.get("?idempotency_key="+escaped, 200).says(`#?\u202e\n Applied once`, "éé… (10,027 bytes in all)")
}

func TestThePolicyAllowsTheStyleAndNothingElse(t *testing.T) {
	page := newSite(t).get("", 200)
	sum := sha256.Sum256([]byte(page.all(`(?s)<style>(.*)</style>`)[0]))
	for name, want := range map[string]string{
		"Content-Security-Policy": "default-src 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) +
			"'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
		"Cache-Control": "no-store", "Referrer-Policy": "no-referrer", "Content-Type": "text/html; charset=utf-8",
	} {
		if got := page.Header().Get(name); got != want {
			t.Errorf("%s is %q, want %q", name, got, want)
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	s := newSite(t)
	for query, want := range map[string]string{
		"?since=yesterday":     "since must be",
		"?cursor=abc":          "cursor is not",
		"?colour=red":          `"colour" is not a filter`,
		"?action=a&action=b":   `"action" has two values`,
		"?action=%zz":          "damaged",
		"?idempotency_key=%00": "NUL",
	} {
		s.get(query, 400).says(want, "Apply filters")
	}
	w := httptest.NewRecorder()
	s.page.ServeHTTP(w, httptest.NewRequest(http.MethodPost, "/", nil))
	if w.Code != http.StatusMethodNotAllowed || w.Header().Get("Allow") != "GET, HEAD" {
		t.Errorf("POST got %d, Allow %q", w.Code, w.Header().Get("Allow"))
	}

	defer func() {
		if got := fmt.Sprint(recover()); !strings.Contains(got, "ReceiptsPage: the tenant function is nil") {
			t.Errorf("a nil tenant function gave %q", got)
		}
	}()
	chiidem.ReceiptsPage(s.led, nil)
}

func TestAnOutageIsNeverTakenForNoRecord(t *testing.T) {
	s := newSite(t)
	s.apply(refund("1"))
	s.db.MustExec(`ALTER TABLE chiidem_receipts RENAME TO gone`)
	for _, query := range []string{"", "?idempotency_key=refund:1", "?q=order:1"} {
		s.get(query, 503).says("The ledger gave no answer").omits("chiidem_receipts")
	}
}
