package retry_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/chiidem/retry"
)

// upload is a body that can be read only once.
type upload struct {
	io.Reader
	closed int
}

func (u *upload) Close() error {
	u.closed++
	return nil
}

func TestEveryAttemptHasTheSameKeyAndBytes(t *testing.T) {
	for name, c := range map[string]struct {
		body io.Reader
		want string
	}{
		"rewindable": {strings.NewReader(payment), payment},
		"read once":  {&upload{Reader: strings.NewReader(payment)}, payment},
		"empty":      {&upload{Reader: strings.NewReader("")}, ""},
		"none":       {nil, ""},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				base := answering(failure(errReset), status(503, ""), created)
				req := request(t.Context(), "POST", nowhere, c.body)
				resp, _ := send(t, retry.New(base), req, 201)

				base.wantAttempts(t, 3)
				key := resp.Request.Header.Get(keyHeader)
				if err := uuid.Validate(key); err != nil {
					t.Errorf("key %q: %v", key, err)
				}
				for i, a := range base.attempts {
					if a.header.Get(keyHeader) != key || a.body != c.want {
						t.Errorf("attempt %d sent %v %q, want key %s and %q", i+1, a.header, a.body, key, c.want)
					}
				}
				if len(req.Header) != 0 {
					t.Errorf("the caller's request was changed: %v", req.Header)
				}
				if u, ok := c.body.(*upload); ok && u.closed != 1 {
					t.Errorf("the body was closed %d times", u.closed)
				}
			})
		})
	}
}

func TestEachCallGetsANewKey(t *testing.T) {
	base := answering(created)
	via, req := retry.New(base), request(t.Context(), "POST", nowhere, nil)
	send(t, via, req, 201)
	send(t, via, req, 201)
	if first := base.attempts[0].header.Get(keyHeader); first == base.attempts[1].header.Get(keyHeader) {
		t.Errorf("two calls share the key %q", first)
	}
}

func TestTheCallersKeyIsKept(t *testing.T) {
	for _, name := range []string{keyHeader, "idempotency-key"} {
		base, req := answering(status(503, "", "Retry-After", "0"), created), post(t.Context(), nowhere)
		req.Header[name] = []string{"mine"}
		send(t, retry.New(base), req, 201)
		for _, a := range base.attempts {
			if len(a.header) != 1 || a.header[name][0] != "mine" {
				t.Errorf("sent %v, want only %s: mine", a.header, name)
			}
		}
	}
}

func TestAnEmptyKeyIsReplaced(t *testing.T) {
	base, req := answering(created), post(t.Context(), nowhere)
	req.Header["idempotency-key"] = []string{""}
	send(t, retry.New(base), req, 201)
	if sent := base.attempts[0].header; len(sent) != 1 || uuid.Validate(sent.Get(keyHeader)) != nil {
		t.Errorf("sent %v, want one new key", sent)
	}
}

func TestOnlyMethodsThatChangeSomethingGetAKey(t *testing.T) {
	for method, keyed := range map[string]bool{
		"POST": true, "PUT": true, "PATCH": true, "DELETE": true, "GET": false, "HEAD": false, "OPTIONS": false,
	} {
		base := answering(status(503, "", "Retry-After", "0"), status(200, ""))
		send(t, retry.New(base, retry.WithHeader("x-request-key")), request(t.Context(), method, nowhere, nil), 200)
		if sent := base.attempts[1].header; (sent.Get("X-Request-Key") != "") != keyed || sent.Get(keyHeader) != "" {
			t.Errorf("%s sent %v", method, sent)
		}
	}
}

func TestAKeyFollowsARedirect(t *testing.T) {
	base := answering(status(307, "", "Location", "/v2"), status(308, "", "Location", "/v3"), created)
	send(t, retry.New(base), post(t.Context(), nowhere), 201)
	base.wantAttempts(t, 3)
	first, last := base.attempts[0], base.attempts[2]
	if key := first.header.Get(keyHeader); key == "" || last.header.Get(keyHeader) != key || last.body != payment {
		t.Errorf("first sent %v, and last %v", first, last)
	}
}

func TestTrailersAreSentOnEveryAttempt(t *testing.T) {
	sums := make(chan string, 5)
	server := serve(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		sums <- r.Trailer.Get("Checksum")
		w.WriteHeader(http.StatusBadGateway)
	})
	body, w := io.Pipe()
	req := request(t.Context(), "POST", server.URL, body)
	req.Trailer = http.Header{"Checksum": nil}
	var writer sync.WaitGroup
	writer.Go(func() {
		_, _ = io.WriteString(w, payment)
		req.Trailer.Set("Checksum", "abc")
		w.Close()
	})
	send(t, retry.New(server.Client().Transport, retry.WithAttempts(2), retry.WithBackoff(time.Millisecond)), req, 502)
	writer.Wait()
	if first, second := <-sums, <-sums; first != "abc" || second != "abc" {
		t.Errorf("trailers %q and %q, want abc twice", first, second)
	}
}

func TestABodyThatCannotBeReadIsNeverSent(t *testing.T) {
	base := answering(created)
	body := &upload{Reader: io.MultiReader(strings.NewReader("half"), iotest.ErrReader(errReset))}
	if _, err := retry.New(base).RoundTrip(request(t.Context(), "POST", nowhere, body)); !errors.Is(err, errReset) || body.closed != 1 {
		t.Errorf("got %v, with the body closed %d times", err, body.closed)
	}
	base.wantAttempts(t, 0)
}

func TestABodyThatStallsEndsWithTheContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		base := answering(created)
		body, _ := io.Pipe()
		if _, err := retry.New(base).RoundTrip(request(ctx, "POST", nowhere, body)); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v, want the deadline", err)
		}
		base.wantAttempts(t, 0)
	})
}

func TestABodyThatCannotBeHadAgainEndsTheCall(t *testing.T) {
	base, req := answering(status(503, "", "Retry-After", "0")), post(t.Context(), nowhere)
	req.GetBody = func() (io.ReadCloser, error) { return nil, io.ErrClosedPipe }
	if _, err := retry.New(base).RoundTrip(req); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("got %v, want GetBody's error", err)
	}
	base.wantAttempts(t, 1)
}
