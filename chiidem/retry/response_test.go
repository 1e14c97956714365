package retry_test

import (
	"errors"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/chiidem/idempotency/chiidem/retry"
)

func withBody(a answer, body func() io.ReadCloser) answer {
	return func() (*http.Response, error) {
		resp, err := a()
		resp.Body = body()
		return resp, err
	}
}

func cutOff() io.ReadCloser {
	return io.NopCloser(io.MultiReader(strings.NewReader("half"), iotest.ErrReader(io.ErrUnexpectedEOF)))
}

func endless() io.ReadCloser {
	body, _ := io.Pipe()
	return body
}

func TestABodyThatIsCutOffIsAskedForAgain(t *testing.T) {
	for _, code := range []int{201, 404, 409} {
		synctest.Test(t, func(t *testing.T) {
			base := answering(withBody(status(code, ""), cutOff), status(code, "whole"))
			if _, body := send(t, retry.New(base), post(t.Context(), nowhere), code); body != "whole" {
				t.Errorf("body %q", body)
			}
		})
	}
}

func TestHalfABodyNeverPassesForAWholeOne(t *testing.T) {
	for name, c := range map[string]struct {
		option   retry.Option
		attempts int
	}{
		"out of attempts":   {retry.WithAttempts(2), 2},
		"out of time":       {retry.WithMaxWait(time.Second), 1},
		"past the limit":    {retry.WithReadAhead(2), 1},
		"not reading ahead": {retry.WithReadAhead(0), 1},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				base := answering(withBody(status(201, "", "Retry-After", "2"), cutOff))
				resp, err := retry.New(base, c.option).RoundTrip(post(t.Context(), nowhere))
				if err != nil {
					t.Fatal(err)
				}
				if body, err := io.ReadAll(resp.Body); string(body) != "half" || !errors.Is(err, io.ErrUnexpectedEOF) {
					t.Errorf("read %q, %v", body, err)
				}
				base.wantAttempts(t, c.attempts)
			})
		})
	}
}

// Were one of these read ahead, synctest would report the deadlock.
func TestAStreamIsHandedOverAtOnce(t *testing.T) {
	for name, c := range map[string]struct {
		method string
		answer answer
	}{
		"events":     {"POST", status(200, "", "Content-Type", "text/event-stream; charset=utf-8")},
		"JSON lines": {"POST", status(200, "", "Content-Type", "application/x-ndjson")},
		"an upgrade": {"POST", status(101, "")},
		"a download": {"GET", status(200, "")},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				resp, err := retry.New(answering(withBody(c.answer, endless))).RoundTrip(request(t.Context(), c.method, nowhere, nil))
				if err != nil {
					t.Fatal(err)
				}
				if _, untouched := resp.Body.(*io.PipeReader); !untouched {
					t.Errorf("the body became a %T", resp.Body)
				}
			})
		})
	}
}

func TestAnErrorBodyThatStallsDoesNotStallTheRetry(t *testing.T) {
	var attempts atomic.Int32
	server := serve(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		if attempts.Add(1) == 1 {
			w.WriteHeader(http.StatusServiceUnavailable)
			_ = http.NewResponseController(w).Flush()
			<-r.Context().Done()
		}
	})
	send(t, retry.New(server.Client().Transport, retry.WithBackoff(time.Millisecond)), post(t.Context(), server.URL), 200)
}

func TestEveryResponseIsReadToItsEndAndClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var bodies []*upload
		tracked := func() io.ReadCloser {
			bodies = append(bodies, &upload{Reader: strings.NewReader(`{"code":"entity_locked"}`)})
			return bodies[len(bodies)-1]
		}
		base := answering(withBody(status(503, ""), tracked), withBody(status(409, ""), tracked), withBody(created, tracked))
		send(t, retry.New(base), post(t.Context(), nowhere), 201)
		base.wantAttempts(t, 3)
		for i, body := range bodies {
			if left, _ := io.ReadAll(body); len(left) > 0 || body.closed != 1 {
				t.Errorf("body %d has %d bytes left, and was closed %d times", i+1, len(left), body.closed)
			}
		}
	})
}

func TestReadingAheadKeepsTrailers(t *testing.T) {
	server := serve(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Trailer", "Checksum")
		_, _ = io.WriteString(w, "done")
		w.Header().Set("Checksum", "abc")
	})
	resp, body := send(t, retry.New(server.Client().Transport), post(t.Context(), server.URL), 200)
	if body != "done" || resp.Trailer.Get("Checksum") != "abc" {
		t.Errorf("got %q with trailers %v", body, resp.Trailer)
	}
}
