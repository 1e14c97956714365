package main

import (
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/chiidem/idempotency/example_app/internal/shop"
	"github.com/chiidem/idempotency/ledger/ledgertest"
)

func TestAnOrderIsFoundAtItsLocationByItsTenantAlone(t *testing.T) {
	t.Parallel()
	h := newShop(t)
	created := call(h, "acme", "k", "POST /orders", anOrder)
	expect(t, created, 201)
	location := created.Header().Get("Location")
	expect(t, call(h, "acme", "", "GET "+location, ""), 200, created.Body.String())

	expect(t, call(h, "globex", "", "GET "+location, ""), 404)
	expect(t, call(h, "globex", "", "GET /orders", ""), 200, `{"data":[]}`)
	expect(t, call(h, "globex", "", "POST "+location+"/refund", `{"amount_cents":1}`), 404)
	expect(t, call(h, "globex", "", "POST /plans/p/approve", `{"refunds":[{"order_id":1,"amount_cents":1}]}`), 404)
	expect(t, call(h, "globex", "k", "POST /orders", anOrder), 201, `"id":2`)
	expect(t, call(h, "", "k", "POST /orders", anOrder), 401, "unauthenticated")
	expect(t, call(h, "two words", "", "GET /receipts", ""), 401)
}

func TestAnOrderIsRefundedOnce(t *testing.T) {
	t.Parallel()
	h := newShop(t)
	expect(t, call(h, "acme", "", "POST /orders", anOrder), 201)
	expect(t, call(h, "acme", "a", "POST /orders/1/refund", `{"amount_cents":500}`), 200, `"APPLIED"`, `"refund_id":1`)
	expect(t, call(h, "acme", "", "POST /orders/01/refund", `{"amount_cents":500}`), 200, `"DEDUP"`, `"refund_id":1`)
	expect(t, call(h, "acme", "b", "POST /orders/1/refund", `{"amount_cents":900}`), 409, "idempotency_conflict")
	expect(t, call(h, "acme", "", "GET /receipts?disposition=conflict", ""), 200, `"payload_mismatch":true`)
	expect(t, call(h, "acme", "", "GET /orders/1", ""), 200, `"refunded_cents":500`)
}

func TestARefusedMailFailsItsStepAndKeepsTheRefund(t *testing.T) {
	t.Parallel()
	h := newShop(t)
	expect(t, call(h, "acme", "", "POST /orders", strings.Replace(anOrder, `"c"`, `"bounce"`, 1)), 201)
	for range 2 {
		expect(t, call(h, "acme", "k", "POST /plans/p/approve", `{"refunds":[{"order_id":1,"amount_cents":7}]}`), 422, "not_applied")
	}
	failed := call(h, "acme", "", "GET /receipts?plan_id=p&ok=false", "").Body.String()
	if n := strings.Count(failed, `"FAILED"`); n != 2 {
		t.Errorf("%d FAILED receipts, want one for each try: %s", n, failed)
	}
	expect(t, call(h, "acme", "", "GET /orders/1", ""), 200, `"refunded_cents":7,`)
}

func TestBadInputIsNamedAndChangesNothing(t *testing.T) {
	t.Parallel()
	h := newShop(t)
	created := call(h, "acme", "", "POST /orders", anOrder)
	for _, c := range []struct {
		request, body string
		status        int
		text          string
	}{
		{"POST /orders", ``, 400, "JSON"},
		{"POST /orders", anOrder + `}`, 400, "JSON"},
		{"POST /orders", `{"items":[{"product_id":"p","quantity":1}]}`, 400, "customer_id"},
		{"POST /orders", `{"customer_id":"\u0000","items":[{"product_id":"p","quantity":1}]}`, 400, "customer_id"},
		{"POST /orders", `{"customer_id":"c","items":[]}`, 400, "items"},
		{"POST /orders", `{"customer_id":"c","items":[{"product_id":"p","quantity":0}]}`, 400, "quantity"},
		{"POST /orders", anOrder + strings.Repeat(" ", 1<<20), 400, "too large"},
		{"POST /orders/1/refund", `{"amount_cents":-5}`, 400, "amount_cents"},
		{"POST /orders/one/refund", `{"amount_cents":5}`, 404, "not_found"},
		{"POST /plans/p/approve", `{}`, 400, "refunds"},
		{"POST /plans/%00/approve", `{"refunds":[{"order_id":1,"amount_cents":5}]}`, 400, "plan ID"},
		{"POST /plans/p/approve", `{"refunds":[{"order_id":1,"amount_cents":5},{"order_id":1}]}`, 400, "amount_cents"},
	} {
		expect(t, call(h, "acme", "", c.request, c.body), c.status, c.text)
	}
	expect(t, call(h, "acme", "", "GET /orders", ""), 200, `{"data":[`+strings.TrimSpace(created.Body.String())+`]}`)
	expect(t, call(h, "acme", "", "GET /receipts?action=refund", ""), 200, `"data":[]`)
}

func TestShopsThatStartTogetherAllMigrate(t *testing.T) {
	t.Parallel()
	dsn := ledgertest.DSN(t)
	var shops sync.WaitGroup
	for range 4 {
		shops.Go(func() {
			s, err := shop.Open(t.Context(), dsn)
			if err == nil {
				err = s.Close()
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
	shops.Wait()
}

func TestABrowserReachesTheReceiptsThroughTheDemoLogin(t *testing.T) {
	t.Parallel()
	h := newShop(t)
	expect(t, call(h, "acme", "", "POST /orders", anOrder), 201)
	expect(t, call(h, "acme", "", "POST /orders/1/refund", `{"amount_cents":500}`), 200)
	server := httptest.NewServer(h)
	defer server.Close()
	browser := server.Client()
	browser.Jar, _ = cookiejar.New(nil) // it cannot fail
	read := func(resp *http.Response, err error) string {
		if err != nil {
			t.Fatal(err)
		}
		defer resp.Body.Close()
		body, _ := io.ReadAll(resp.Body) // a part fails the checks below
		return resp.Status + string(body)
	}
	logIn := func(tenant string) string {
		return read(browser.PostForm(server.URL+"/login", url.Values{"tenant": {tenant}}))
	}

	for _, step := range []struct{ got, want string }{
		{read(browser.Get(server.URL)), "Demo login"},
		{logIn("two words"), "400 Bad Request"},
		{logIn("globex"), "No receipts yet"},
		{logIn("acme"), "refund:order:1"},
		{read(browser.Post(server.URL+"/orders", "text/plain", strings.NewReader(anOrder))), "401 Unauthorized"},
	} {
		if !strings.Contains(step.got, step.want) {
			t.Errorf("%q is missing from %s", step.want, step.got)
		}
	}
}
