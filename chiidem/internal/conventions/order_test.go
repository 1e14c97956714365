package conventions_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

// The host's own parts, which the page's routes mounts.
var (
	authenticate = refuseUnless(http.StatusUnauthorized, "Tenant")
	mayRefund    = refuseUnless(http.StatusForbidden, "May-Refund")
)

func refuseUnless(status int, header string) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get(header) == "" {
				w.WriteHeader(status)
				return
			}
			next.ServeHTTP(w, r)
		})
	}
}

func cors(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Access-Control-Allow-Origin", r.Header.Get("Origin"))
		next.ServeHTTP(w, r)
	})
}

func createRefund(w http.ResponseWriter, _ *http.Request) {
	w.WriteHeader(http.StatusCreated)
	_, _ = io.WriteString(w, "refunded")
}

func TestInThePagesOrderAReplayPassesEveryCheck(t *testing.T) {
	t.Parallel()
	router := routes(newLedger(t), nil)
	refund := func(header http.Header) reply {
		req, w := httptest.NewRequest(http.MethodPost, "/refunds", strings.NewReader(payment)), httptest.NewRecorder()
		req.Header = header
		req.Header.Set(keyHeader, key)
		router.ServeHTTP(w, req)
		return reply{t, w.Code, w.Header(), w.Body.String()}
	}
	clerk := func(origin string) http.Header {
		return http.Header{"Tenant": {"acme"}, "May-Refund": {"yes"}, "Origin": {origin}}
	}
	visitor := http.Header{"Tenant": {"acme"}}

	refund(visitor).is(403) // and is not stored under the key
	refund(clerk("https://a.example")).is(201).has(replayMark, "")
	refund(http.Header{}).is(401)
	refund(visitor).is(403)
	refund(clerk("https://b.example")).is(201).has(replayMark, "true").has("Access-Control-Allow-Origin", "https://b.example")
}
