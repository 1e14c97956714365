package main

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"
)

// checkedOut waits until an order's plan is no longer pending.
func checkedOut(h http.Handler, order string) (w *httptest.ResponseRecorder) {
	for deadline := time.Now().Add(time.Minute); w == nil || w.Code == 202 && time.Now().Before(deadline); {
		w = call(h, "acme", "", "GET /orders/"+order+"/checkout", "")
	}
	return w
}

func TestAnOrderIsChargedAndConfirmedOnceWithoutItsClient(t *testing.T) {
	t.Parallel()
	h := newShop(t)
	for _, customer := range []string{"c", "c", "broke", "bounce"} { // the second is a retry
		expect(t, call(h, "acme", customer, "POST /orders", strings.Replace(anOrder, `"c"`, `"`+customer+`"`, 1)), 201)
	}
	expect(t, checkedOut(h, "1"), 200, `"state":"done"`)
	expect(t, call(h, "acme", "", "GET /receipts?plan_id=order:1", ""), 200, `{"charge_id":`, `{"message_id":1}`)

	expect(t, checkedOut(h, "2"), 200, `"state":"stuck"`, `"step":1`, "declined")
	expect(t, call(h, "acme", "", "GET /receipts?idempotency_key=confirm:order:2", ""), 200, `"data":[]`)
	expect(t, call(h, "acme", "", "GET /plans?state=stuck", ""), 200, `"id":"order:2"`)

	expect(t, call(h, "acme", "", "GET /orders/3/checkout", ""), 202, `"state":"pending"`)
	expect(t, call(h, "globex", "", "GET /plans/order:1", ""), 404)
}
