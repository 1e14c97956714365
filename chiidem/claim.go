package chiidem

import (
	"context"
	"errors"
	"time"

	"github.com/chiidem/idempotency/ledger"
)

const (
	firstWaitPause = 5 * time.Millisecond
	maxWaitPause   = 100 * time.Millisecond
)

// claim asks the ledger for the key, again and again while the route may wait.
func (c *config) claim(ctx context.Context, request ledger.Request) (*ledger.Claim, *ledger.Response, error) {
	deadline := time.Now().Add(c.wait)
	for pause := firstWaitPause; ; pause = min(2*pause, maxWaitPause) {
		claim, stored, err := c.ledger.Claim(ctx, request)
		if errors.Is(err, ledger.ErrUnavailable) && ctx.Err() != nil {
			return nil, nil, errEnded // no outage, so no reason to fail open
		}
		left := time.Until(deadline)
		if !errors.Is(err, ledger.ErrInProgress) || left <= 0 {
			return claim, stored, err
		}
		select {
		case <-time.After(min(pause, left)):
		case <-ctx.Done():
			return nil, nil, err
		}
	}
}
