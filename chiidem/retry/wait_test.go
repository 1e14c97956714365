package retry_test

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/chiidem/idempotency/chiidem/retry"
)

func TestRetryAfterIsHonouredInBothForms(t *testing.T) {
	// synctest's clock starts at midnight on 1 January 2000, UTC.
	for name, c := range map[string]struct {
		retryAfter, date string
		want             time.Duration
	}{
		"seconds":                {"7", "", 7 * time.Second},
		"zero":                   {"0", "", 0},
		"the longest wait":       {"60", "", time.Minute},
		"a date":                 {"Sat, 01 Jan 2000 00:00:09 GMT", "", 9 * time.Second},
		"an RFC 850 date":        {"Saturday, 01-Jan-00 00:00:09 GMT", "", 9 * time.Second},
		"a date that has passed": {"Fri, 31 Dec 1999 23:00:00 GMT", "", 0},
		"a server that is ahead": {"Sat, 01 Jan 2000 03:00:04 GMT", "Sat, 01 Jan 2000 03:00:00 GMT", 4 * time.Second},
		"a server that lags":     {"Fri, 31 Dec 1999 21:00:04 GMT", "Fri, 31 Dec 1999 21:00:00 GMT", 4 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				base := answering(status(429, "", "Retry-After", c.retryAfter, "Date", c.date), created)
				send(t, retry.New(base), post(t.Context(), nowhere), 201)
				if got := base.waits(); !slices.Equal(got, []time.Duration{c.want}) {
					t.Errorf("waited %v, want %v", got, c.want)
				}
			})
		})
	}
}

func TestAWaitThatIsTooLongGoesToTheCaller(t *testing.T) {
	for _, retryAfter := range []string{"61", "4294967295", "99999999999999999999", "Fri, 31 Dec 9999 23:59:59 GMT"} {
		synctest.Test(t, func(t *testing.T) {
			base := answering(status(503, "", "Retry-After", retryAfter), created)
			send(t, retry.New(base), post(t.Context(), nowhere), 503)
		})
	}
}

func TestWithoutAUsableRetryAfterWaitsDoubleWithJitter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		firsts := map[time.Duration]bool{}
		for _, retryAfter := range slices.Repeat([]string{"", "soon", "-1", "1.5"}, 25) {
			base := answering(status(503, "", "Retry-After", retryAfter))
			send(t, retry.New(base), post(t.Context(), nowhere), 503)
			base.wantAttempts(t, 5)
			for i, wait := range base.waits() {
				if most := 250 * time.Millisecond << i; wait < most/2 || wait > most {
					t.Fatalf("after Retry-After %q, wait %d is %v, want %v to %v", retryAfter, i+1, wait, most/2, most)
				}
			}
			firsts[base.waits()[0]] = true
		}
		if len(firsts) < 90 {
			t.Errorf("100 calls had only %d different first waits", len(firsts))
		}
	})
}

func TestBackoffStopsGrowingAtTheLongestWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base := answering(status(503, ""))
		via := retry.New(base, retry.WithAttempts(100), retry.WithBackoff(time.Second), retry.WithMaxWait(4*time.Second))
		send(t, via, post(t.Context(), nowhere), 503)
		base.wantAttempts(t, 100)
		if late := base.waits()[2:]; slices.Min(late) < 2*time.Second || slices.Max(late) > 4*time.Second {
			t.Errorf("waits of %v to %v, want 2 s to 4 s", slices.Min(late), slices.Max(late))
		}
	})
}

func TestCancellingEndsAWaitAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(time.Second, cancel)
		base, start := answering(status(503, "", "Retry-After", "30")), time.Now()
		if _, err := retry.New(base).RoundTrip(post(ctx, nowhere)); !errors.Is(err, context.Canceled) || time.Since(start) != time.Second {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
		base.wantAttempts(t, 1)
	})
}

func TestAnAttemptThatTheContextEndedIsTheLast(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	base := answering(func() (*http.Response, error) {
		cancel()
		return nil, ctx.Err()
	})
	if _, err := retry.New(base).RoundTrip(post(ctx, nowhere)); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	base.wantAttempts(t, 1)
}

func TestAWaitPastTheDeadlineIsNotBegun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		base, start := answering(status(503, "", "Retry-After", "2")), time.Now()
		resp, err := (&http.Client{Transport: retry.New(base), Timeout: 5 * time.Second}).Do(post(t.Context(), nowhere))
		if err != nil {
			t.Fatal(err)
		}
		defer resp.Body.Close()
		if resp.StatusCode != http.StatusServiceUnavailable || time.Since(start) != 4*time.Second {
			t.Errorf("got %d after %v, want the third 503 after 4 s", resp.StatusCode, time.Since(start))
		}
	})
}
