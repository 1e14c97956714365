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
// Once the key was seen to be taken, an outage is also [ledger.ErrInProgress].
func (c *config) claim(ctx context.Context, request ledger.Request) (*ledger.Claim, *ledger.Response, error) {
	deadline, taken := time.Now().Add(c.wait), false
	for pause := firstWaitPause; ; pause = min(2*pause, maxWaitPause) {
		claim, stored, err := c.ledger.Claim(ctx, request)
		outage := errors.Is(err, ledger.ErrUnavailable)
		taken = taken || errors.Is(err, ledger.ErrInProgress)
		left := time.Until(deadline)
		switch {
		case outage && ctx.Err() != nil:
			return nil, nil, errEnded // no outage, so no reason to fail open
		case outage && taken:
			return nil, nil, errors.Join(err, ledger.ErrInProgress)
		case !errors.Is(err, ledger.ErrInProgress) || left <= 0:
			return claim, stored, err
		}
		select {
		case <-time.After(min(pause, left)):
		case <-ctx.Done():
			return nil, nil, err
		}
	}
}
