package retry

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"net/http"
	"strconv"
	"time"
)

// wait returns the pause after an attempt, and whether it is worth making.
func (c *config) wait(ctx context.Context, attempt int, resp *http.Response) (wait time.Duration, ok bool) {
	if wait, ok = retryAfter(resp); !ok {
		wait = c.maxWait
		if doublings := attempt - 1; c.backoff <= wait>>doublings {
			wait = c.backoff << doublings
		}
		wait -= rand.N(wait/2 + 1)
	}
	deadline, bounded := ctx.Deadline()
	return wait, wait <= c.maxWait && (!bounded || wait < time.Until(deadline))
}

// retryAfter reads Retry-After as seconds or as a date.
func retryAfter(resp *http.Response) (wait time.Duration, ok bool) {
	if resp == nil {
		return 0, false
	}
	value := resp.Header.Get("Retry-After")
	seconds, err := strconv.ParseUint(value, 10, 32) // more would overflow a Duration
	switch {
	case err == nil:
		return time.Duration(seconds) * time.Second, true
	case errors.Is(err, strconv.ErrRange):
		return math.MaxInt64, true
	}
	at, err := http.ParseTime(value)
	if err != nil {
		return 0, false
	}
	// The date is by the server's clock, which ours may not agree with.
	now, err := http.ParseTime(resp.Header.Get("Date"))
	if err != nil {
		now = time.Now()
	}
	return max(at.Sub(now), 0), true
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err()
}
