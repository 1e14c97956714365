package retry_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"
)

const (
	keyHeader = "Idempotency-Key"
	payment   = `{"amount":1050}`
	// nowhere is for scripts, which open no connection.
	nowhere = "http://127.0.0.1/payments"
)

var errReset = errors.New("connection reset")

// answer is what one attempt gets.
type answer func() (*http.Response, error)

// status answers with a body and with headers, given as name and value in turn.
func status(code int, body string, header ...string) answer {
	return func() (*http.Response, error) {
		resp := &http.Response{StatusCode: code, Header: http.Header{}, ContentLength: -1, Body: io.NopCloser(strings.NewReader(body))}
		for i := 0; i < len(header); i += 2 {
			resp.Header.Set(header[i], header[i+1])
		}
		return resp, nil
	}
}

func failure(err error) answer { return func() (*http.Response, error) { return nil, err } }

var created = status(201, "done")

// attempt is what a script was sent.
type attempt struct {
	header http.Header
	body   string
	at     time.Time
}

// script is a base transport that gives its answers in turn, and the last for ever.
type script struct {
	answers  []answer
	attempts []attempt
}

func answering(answers ...answer) *script { return &script{answers: answers} }

func (s *script) RoundTrip(req *http.Request) (*http.Response, error) {
	var body []byte
	if req.Body != nil {
		defer req.Body.Close()
		var err error
		if body, err = io.ReadAll(req.Body); err != nil {
			return nil, err
		}
	}
	s.attempts = append(s.attempts, attempt{req.Header.Clone(), string(body), time.Now()})
	return s.answers[min(len(s.attempts), len(s.answers))-1]()
}

func (s *script) wantAttempts(t *testing.T, want int) {
	t.Helper()
	if len(s.attempts) != want {
		t.Fatalf("%d attempts, want %d", len(s.attempts), want)
	}
}

// waits are exact under synctest's clock.
func (s *script) waits() (waits []time.Duration) {
	for i := 1; i < len(s.attempts); i++ {
		waits = append(waits, s.attempts[i].at.Sub(s.attempts[i-1].at))
	}
	return waits
}

// counter counts the attempts that go to a real transport.
type counter struct {
	base     http.RoundTripper
	attempts int
}

func (c *counter) RoundTrip(req *http.Request) (*http.Response, error) {
	c.attempts++
	return c.base.RoundTrip(req)
}

func serve(t *testing.T, handler http.HandlerFunc) *httptest.Server {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server
}

func request(ctx context.Context, method, url string, body io.Reader) *http.Request {
	req, err := http.NewRequestWithContext(ctx, method, url, body)
	if err != nil {
		panic(err)
	}
	return req
}

func post(ctx context.Context, url string) *http.Request {
	return request(ctx, http.MethodPost, url, strings.NewReader(payment))
}

// send fails unless req gets a whole response with the wanted status.
func send(t *testing.T, via http.RoundTripper, req *http.Request, want int) (resp *http.Response, body string) {
	t.Helper()
	resp, err := (&http.Client{Transport: via}).Do(req)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	if err != nil || resp.StatusCode != want {
		t.Fatalf("got %d %.200q, %v; want status %d", resp.StatusCode, text, err, want)
	}
	return resp, string(text)
}
