package chiidem_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/chiidem/idempotency/chiidem"
)

func TestNonsenseFailsAtStartUpNamingTheOption(t *testing.T) {
	w := newWorld(t)
	wantPanic := func(words string, start func()) {
		t.Helper()
		defer func() {
			if got := fmt.Sprint(recover()); !strings.Contains(got, words) {
				t.Errorf("got panic %q, want one that says %q", got, words)
			}
		}()
		start()
	}
	for name, options := range map[string][]chiidem.Option{
		"WithMethods":         {chiidem.WithMethods(), chiidem.WithMethods("POST", ""), chiidem.WithMethods("POST, PUT")},
		"WithHeader":          {chiidem.WithHeader(""), chiidem.WithHeader("Key:"), chiidem.WithHeader("authorization"), chiidem.WithHeader("idempotency-replayed")},
		"WithReplayHeader":    {chiidem.WithReplayHeader("a b"), chiidem.WithReplayHeader("Content-Length"), chiidem.WithReplayHeader("Idempotency-Key")},
		"WithMaxKeyLength":    {chiidem.WithMaxKeyLength(0), chiidem.WithMaxKeyLength(4097)},
		"WithKeyValidator":    {chiidem.WithKeyValidator(nil)},
		"WithKeyFunc":         {chiidem.WithKeyFunc(nil)},
		"WithRoute":           {chiidem.WithRoute(""), chiidem.WithRoute("orders"), chiidem.WithRoute("POST /a"), chiidem.WithRoute("/a/{id"), chiidem.WithRoute("/*/a")},
		"WithUserScope":       {chiidem.WithUserScope(nil)},
		"WithIgnoredFields":   {chiidem.WithIgnoredFields(), chiidem.WithIgnoredFields("a", "")},
		"WithFingerprint":     {chiidem.WithFingerprint(nil)},
		"WithMismatch":        {chiidem.WithMismatch(-1), chiidem.WithMismatch(3)},
		"WithMaxRequestBody":  {chiidem.WithMaxRequestBody(0), chiidem.WithMaxRequestBody(1<<30 + 1)},
		"WithMaxResponseBody": {chiidem.WithMaxResponseBody(-1), chiidem.WithMaxResponseBody(256<<20 + 1)},
		"WithTTL":             {chiidem.WithTTL(0), chiidem.WithTTL(86400), chiidem.WithTTL(-time.Hour)},
		"WithStoredStatuses":  {chiidem.WithStoredStatuses(nil)},
		"WithOnReplay":        {chiidem.WithOnReplay(nil)},
		"WithConflictStatus":  {chiidem.WithConflictStatus(200), chiidem.WithConflictStatus(500)},
		"WithRetryAfter":      {chiidem.WithRetryAfter(0), chiidem.WithRetryAfter(25 * time.Hour)},
		"WithDocURL":          {chiidem.WithDocURL(""), chiidem.WithDocURL("/errors"), chiidem.WithDocURL("https://"), chiidem.WithDocURL("http://a b")},
		"WithErrorRenderer":   {chiidem.WithErrorRenderer(nil)},
		"WithWait":            {chiidem.WithWait(-1)},
		"WithDisconnectGrace": {chiidem.WithDisconnectGrace(-1)},
		"option 1 is nil":     {nil},
	} {
		for _, option := range options {
			wantPanic(name, func() { w.middleware(option) })
			wantPanic(name, func() { chiidem.Receipts(w.led, tenantOf, option) })
		}
	}

	own := chiidem.WithFingerprint(func(_ *http.Request, body []byte) ([]byte, error) { return body, nil })
	for words, pair := range map[string][2]chiidem.Option{
		"WithFailOpen cannot go with WithTransaction":         {chiidem.WithFailOpen(), chiidem.WithTransaction()},
		"WithRawFingerprint cannot go with WithIgnoredFields": {chiidem.WithRawFingerprint(), chiidem.WithIgnoredFields("a")},
		"WithFingerprint cannot go with WithRawFingerprint":   {own, chiidem.WithRawFingerprint()},
		"WithFingerprint cannot go with":                      {own, chiidem.WithIgnoredFields("a")},
	} {
		wantPanic(words, func() { w.middleware(pair[0], pair[1]) })
		wantPanic(words, func() { w.middleware(pair[1], pair[0]) })
	}
	wantPanic("chiidem.Middleware: the ledger is nil", func() { chiidem.Middleware(nil, tenantOf) })
	wantPanic("the ledger is nil", func() { chiidem.Middleware(nil, tenantOf, chiidem.WithDisabled(true), chiidem.WithTransaction()) })
	wantPanic("chiidem.Receipts: the ledger is nil", func() { chiidem.Receipts(nil, tenantOf, chiidem.WithDisabled(true)) })
	wantPanic("SingleTenant", func() { chiidem.Middleware(w.led, nil) })
}
