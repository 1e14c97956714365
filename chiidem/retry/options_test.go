package retry_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/chiidem/idempotency/chiidem/retry"
)

func TestANonsensicalOptionPanicsWithItsName(t *testing.T) {
	for want, option := range map[string]retry.Option{
		"WithAttempts(0)":      retry.WithAttempts(0),
		"WithBackoff(0s)":      retry.WithBackoff(0),
		"WithMaxWait(-1ns)":    retry.WithMaxWait(-1),
		`WithHeader("a b")`:    retry.WithHeader("a b"),
		`WithReplayHeader("")`: retry.WithReplayHeader(""),
		"WithReadAhead(-1)":    retry.WithReadAhead(-1),
		"option 1 is nil":      nil,
	} {
		t.Run(want, func(t *testing.T) {
			defer func() {
				if got := fmt.Sprint(recover()); !strings.Contains(got, want) {
					t.Errorf("panic %q, want it to say %s", got, want)
				}
			}()
			retry.New(nil, option)
		})
	}
}

type pool struct {
	http.RoundTripper
	closed bool
}

func (p *pool) CloseIdleConnections() { p.closed = true }

func TestClosingIdleConnectionsReachesTheBase(t *testing.T) {
	base := &pool{}
	(&http.Client{Transport: retry.New(base)}).CloseIdleConnections()
	if !base.closed {
		t.Error("the base kept its connections")
	}
}
