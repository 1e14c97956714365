package chiidem_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger/ledgertest"
)

// BenchmarkUnkeyed reports how much longer a request without a key takes over
// loopback than with no middleware. The two take turns, so that both meet the
// same machine.
func BenchmarkUnkeyed(b *testing.B) {
	led, _ := ledgertest.New(b)
	h := answer(http.StatusCreated, "{}")
	servers := [2]*httptest.Server{
		httptest.NewServer(router(h)), httptest.NewServer(router(h, chiidem.Middleware(led, chiidem.SingleTenant))),
	}
	defer servers[0].Close()
	defer servers[1].Close()
	var took [2]time.Duration
	for b.Loop() {
		for i, s := range servers {
			start := time.Now()
			response, err := s.Client().Post(s.URL+"/orders/7", "application/json", strings.NewReader("{}"))
			if err != nil {
				b.Fatal(err)
			}
			_, _ = io.Copy(io.Discard, response.Body)
			response.Body.Close()
			took[i] += time.Since(start)
		}
	}
	b.ReportMetric(float64(took[0])/float64(b.N), "bare-ns/op")
	b.ReportMetric(100*float64(took[1]-took[0])/float64(took[0]), "%more")
}
