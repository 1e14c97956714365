package main

import (
	"fmt"
	"net/http/httptest"
	"sync"
	"testing"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger/ledgertest"
)

func TestAnEventIsAcknowledgedForGoodAndAppliedOnce(t *testing.T) {
	t.Parallel()
	dsn := ledgertest.DSN(t)
	h, db := newShopOn(t, dsn), sqlx.MustOpen("postgres", dsn)
	defer db.Close()
	deliver := func(version, stock int) *httptest.ResponseRecorder {
		return call(h, "acme", "", "POST /events", fmt.Sprintf(`{"source":"depot","entity":"tea","version":%d,"stock":%d}`, version, stock))
	}
	wantStock := func(want int) {
		t.Helper()
		var got int
		if err := db.Get(&got, `SELECT stock FROM shop_stock`); err != nil || got != want {
			t.Fatalf("the stock is %d (%v), want %d", got, err, want)
		}
	}

	var storm sync.WaitGroup
	answers := make([]*httptest.ResponseRecorder, 32)
	for i := range answers {
		storm.Go(func() { answers[i] = deliver(7, 12) })
	}
	storm.Wait()
	for _, w := range answers {
		expect(t, w, 200, `"APPLIED"`, `"event:depot:tea:7"`, answers[0].Body.String())
	}
	expect(t, deliver(7, 99), 200, answers[0].Body.String())
	wantStock(12)

	db.MustExec(`UPDATE chiidem_requests SET expires_at = 'epoch'; UPDATE shop_stock SET version = 0`)
	expect(t, deliver(7, 99), 200, `"DEDUP"`)
	wantStock(12)

	expect(t, deliver(9, 3), 200, `"APPLIED"`)
	expect(t, deliver(8, 5), 200, `"APPLIED"`)
	wantStock(3)

	for body, cause := range map[string]string{
		`[`: "JSON", `{"source":"a:b","entity":"c","version":1}`: "colon", `{"source":"a","version":1}`: "entity", `{"source":"a","entity":"b"}`: "version",
	} {
		expect(t, call(h, "acme", "", "POST /events", body), 400, cause)
	}
}
