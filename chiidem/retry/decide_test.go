package retry_test

import (
	"crypto/tls"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/chiidem/idempotency/chiidem/retry"
)

func TestWhatMayPassIsRetried(t *testing.T) {
	for name, first := range map[string]answer{
		"reset":           failure(errReset),
		"EOF":             failure(io.EOF),
		"name gone":       failure(&net.OpError{Op: "dial", Err: &net.DNSError{IsNotFound: true}}),
		"damaged TLS":     failure(&net.OpError{Op: "remote error", Err: tls.AlertError(20)}),
		"408":             status(408, ""),
		"429":             status(429, ""),
		"500":             status(500, ""),
		"502":             status(502, "<html>"),
		"503":             status(503, `{"error":{"code":"ledger_unavailable"}}`),
		"599":             status(599, ""),
		"in progress":     status(409, `{"error":{"code":"idempotency_in_progress"}}`),
		"entity locked":   status(409, `{"error":{"code":"entity_locked"}}`),
		"fault":           status(409, `{"fault":{"errors":[{"errorCode":"IDEMPOTENCY_IN_PROGRESS"}]}}`),
		"problem's type":  status(409, `{"type":"https://docs.example.com/errors#entity_locked","code":"conflict"}`),
		"problem's code":  status(409, `{"type":"about:blank","code":"idempotency_in_progress"}`),
		"flat":            status(409, `{"error":"request_in_progress"}`),
		"Stripe's code":   status(409, `{"error":{"code":"idempotency_key_in_use"}}`),
		"Stripe's advice": status(400, "", "Stripe-Should-Retry", "true"),
		"told to return":  status(409, "busy", "Retry-After", "1"),
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				base := answering(first, created)
				send(t, retry.New(base), post(t.Context(), nowhere), 201)
				base.wantAttempts(t, 2)
			})
		})
	}
}

func TestAFinalAnswerGoesToTheCallerWhole(t *testing.T) {
	// A gateway may put Retry-After on every error.
	later := []string{"Retry-After", "1"}
	for name, c := range map[string]struct {
		status int
		body   string
		header []string
	}{
		"Fibric":          {409, `{"error":{"code":"idempotency_conflict"}}`, later},
		"UUID and 422":    {422, `{"fault":{"errors":[{"errorCode":"IDEMPOTENCY_CONFLICT"}]}}`, later},
		"Appstrate":       {409, `{"type":"https://docs.example.com/errors/idempotency_conflict","code":"conflict"}`, later},
		"Appstrate, bare": {409, `{"type":"about:blank","code":"conflict"}`, nil},
		"Strict payments": {409, `{"error":"idempotency_key_reuse"}`, later},
		"IETF draft":      {422, `{"title":"Idempotency-Key is already used"}`, later},
		"Stripe":          {400, `{"error":{"type":"idempotency_error"}}`, later},

		"outcome unknown":     {409, `{"error":{"code":"outcome_unknown"}}`, later},
		"a code in a message": {409, `{"error":{"code":"sold_out","message":"not entity_locked"}}`, nil},
		"a long 409":          {409, strings.Repeat("x", 200<<10), nil},
		"an empty 409":        {409, "", nil},
		"not replayable":      {410, `{"error":{"code":"idempotency_not_replayable"}}`, nil},
		"unauthenticated":     {401, "", nil},
		"accepted":            {202, "queued", later},
		"a replayed 500":      {500, "stored", []string{"Idempotency-Replayed", "true"}},
		"a replayed 409":      {409, `{"code":"entity_locked"}`, []string{"Idempotency-Replayed", "true"}},
		"Stripe's replay":     {500, "stored", []string{"Idempotent-Replayed", "true"}},
		"Stripe's advice":     {503, "", []string{"Stripe-Should-Retry", "false"}},
	} {
		t.Run(name, func(t *testing.T) {
			base := answering(status(c.status, c.body, c.header...), created)
			if _, body := send(t, retry.New(base), post(t.Context(), nowhere), c.status); body != c.body {
				t.Errorf("body %.100q, want %.100q", body, c.body)
			}
			base.wantAttempts(t, 1)
		})
	}
}

func TestAReplayIsKnownByTheHeaderThatWasNamed(t *testing.T) {
	base := answering(status(500, "", "X-Replay", "true"), created)
	send(t, retry.New(base, retry.WithReplayHeader("x-replay")), post(t.Context(), nowhere), 500)
	base.wantAttempts(t, 1)
}

// The errors are net/http's own, so a release that rewords one is noticed.
func TestWhatWaitingCannotMendFailsAtOnce(t *testing.T) {
	plain := serve(t, http.NotFound)
	secure := httptest.NewUnstartedServer(http.NotFoundHandler())
	secure.Config.ErrorLog = log.New(io.Discard, "", 0)
	secure.TLS = &tls.Config{MinVersion: tls.VersionTLS13}
	secure.StartTLS()
	defer secure.Close()

	for name, c := range map[string]struct {
		url    string
		tls    *tls.Config
		change func(*http.Request)
	}{
		"scheme":                {url: plain.URL, change: func(r *http.Request) { r.URL.Scheme = "htp" }},
		"no host":               {url: "http:///payments"},
		"port":                  {url: "http://127.0.0.1:99999"},
		"header":                {url: plain.URL, change: func(r *http.Request) { r.Header.Set(keyHeader, "a\nb") }},
		"length":                {url: plain.URL, change: func(r *http.Request) { r.ContentLength++ }},
		"no TLS there":          {url: strings.Replace(plain.URL, "http", "https", 1)},
		"untrusted certificate": {url: secure.URL},
		"TLS version":           {url: secure.URL, tls: &tls.Config{MaxVersion: tls.VersionTLS12}},
	} {
		t.Run(name, func(t *testing.T) {
			base, req := &counter{base: &http.Transport{TLSClientConfig: c.tls}}, post(t.Context(), c.url)
			if c.change != nil {
				c.change(req)
			}
			_, err := retry.New(base, retry.WithBackoff(time.Millisecond)).RoundTrip(req)
			if err == nil || base.attempts != 1 {
				t.Errorf("%d attempts ended in %v, want one error", base.attempts, err)
			}
		})
	}
}

func TestARequestThatCannotBeSentIsTriedOnceOnEitherProtocol(t *testing.T) {
	for protocol, h2 := range map[string]bool{"HTTP/1.1": false, "HTTP/2": true} {
		server := httptest.NewUnstartedServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			if _, err := io.Copy(io.Discard, r.Body); err != nil {
				panic(http.ErrAbortHandler)
			}
		}))
		server.EnableHTTP2, server.Config.ErrorLog, server.Config.MaxHeaderBytes = h2, log.New(io.Discard, "", 0), 1<<10
		server.StartTLS()
		defer server.Close()
		send(t, server.Client().Transport, post(t.Context(), server.URL), 200) // HTTP/2 learns the server's limits

		changes := map[string]func(*http.Request){
			"a short body": func(r *http.Request) { r.ContentLength++ },
			"a long body":  func(r *http.Request) { r.ContentLength-- },
			"a header":     func(r *http.Request) { r.Header.Set("A", "a\nb") },
			"a trailer":    func(r *http.Request) { r.Trailer, r.ContentLength = http.Header{"Content-Length": {"1"}}, -1 },
			"a host":       func(r *http.Request) { r.Host = "xn--\u00e9" },
			"no URL":       func(r *http.Request) { r.URL = nil },
		}
		if h2 {
			changes["Connection"] = func(r *http.Request) { r.Header.Set("Connection", "x") }
			changes["Upgrade"] = func(r *http.Request) { r.Header.Set("Upgrade", "x") }
			changes["Transfer-Encoding"] = func(r *http.Request) { r.Header.Set("Transfer-Encoding", "gzip") }
			changes["a space in the host"] = func(r *http.Request) { r.Host = "a b" }
			changes["a path"] = func(r *http.Request) { r.URL.Opaque = "payments" }
			changes["too many headers"] = func(r *http.Request) { r.Header.Set("A", strings.Repeat("a", 64<<10)) }
		} else {
			changes["a method"] = func(r *http.Request) { r.Method = "A B" }
			changes["no body"] = func(r *http.Request) { r.Body = nil }
			changes["a query"] = func(r *http.Request) { r.URL.RawQuery = "a\nb" }
		}
		for name, change := range changes {
			t.Run(protocol+" "+name, func(t *testing.T) {
				base, req := &counter{base: server.Client().Transport}, post(t.Context(), server.URL)
				change(req)
				_, err := retry.New(base, retry.WithBackoff(time.Millisecond)).RoundTrip(req)
				if err == nil || base.attempts != 1 {
					t.Errorf("%d attempts ended in %v, want one error", base.attempts, err)
				}
			})
		}
	}
}

func TestGivingUpReturnsTheLastAnswerAsItWas(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := answering(failure(errReset), status(503, "still down"))
		if _, body := send(t, retry.New(base), post(t.Context(), nowhere), 503); body != "still down" {
			t.Errorf("body %q", body)
		}
		base.wantAttempts(t, 5)

		base = answering(status(503, ""), failure(errReset))
		if resp, err := retry.New(base, retry.WithAttempts(3)).RoundTrip(post(t.Context(), nowhere)); resp != nil || !errors.Is(err, errReset) {
			t.Errorf("got %v, %v; want the last error", resp, err)
		}
		base.wantAttempts(t, 3)
	})
}

func TestAnAttemptThatTimesOutIsRetried(t *testing.T) {
	var attempts atomic.Int32
	server := serve(t, func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		if attempts.Add(1) == 1 {
			<-r.Context().Done()
		}
	})
	base := &http.Transport{ResponseHeaderTimeout: 100 * time.Millisecond, DisableKeepAlives: true}
	send(t, retry.New(base, retry.WithAttempts(20), retry.WithBackoff(time.Millisecond)), post(t.Context(), server.URL), 200)
}
