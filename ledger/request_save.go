package ledger

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

// Save ends the claim by keeping response, whose bytes must not change
// afterwards. It returns [ErrInProgress] when another attempt has taken over.
// After [ErrUnavailable] the claim is kept and the save goes on in the background.
func (c *Claim) Save(ctx context.Context, response Response) error {
	l, stored := c.ledger, c.seal(&response)
	save := func(ctx context.Context) error {
		err := l.store.SaveResponse(ctx, &c.row, stored, c.leastTTL())
		return cmp.Or(c.ifLost(err), unavailable("save", err))
	}
	ctx, cancel := l.pool.Hurry(context.WithoutCancel(ctx))
	defer cancel()
	err := save(ctx)
	if errors.Is(err, ErrUnavailable) {
		l.writeLater(max(c.ttl, l.lease), save, c.end)
	} else {
		c.end()
	}
	return err
}

// SaveTx is like Save, but as the last step of the [Ledger.Transact] that made
// ctx, which then commits only if the claim is still held. A nil response asks
// for that alone. Unless a response was committed, Release must follow.
func (c *Claim) SaveTx(ctx context.Context, response *Response) error {
	t := c.ledger.transactionOf(ctx)
	if t == nil || !t.ours {
		return invalid("SaveTx needs the context that Transact gives")
	}
	err := errNoTurn
	if t.turn.takeWithin(c.ledger.lockWait) {
		defer t.turn.end()
		err = store.In(t.tx).SaveResponseInTx(ctx, &c.row, c.seal(response), c.leastTTL())
		err = cmp.Or(c.ifLost(err), inTx("save", err))
	}
	t.dependOn(err, func(ctx context.Context) error {
		_, err := c.ledger.store.FetchResponse(ctx, &c.row, &store.Request{Owner: c.row.Owner})
		return err
	})
	t.onEnd(func(committed bool) {
		if committed {
			c.end()
		}
	})
	return err
}

// leastTTL gives those who waited for a slow response time to fetch it.
func (c *Claim) leastTTL() time.Duration { return min(c.ttl, time.Minute) }

// ifLost explains a save that found the claim to be another's.
func (c *Claim) ifLost(err error) error {
	if !errors.Is(err, sql.ErrNoRows) {
		return nil
	}
	c.lease.Lose()
	return errClaimLost
}

// Release ends the claim without a response, so that a retry runs. It does
// nothing to a response that was saved. If ctx ends first, or the database is
// down, it goes on in the background.
func (c *Claim) Release(ctx context.Context) {
	defer c.end()
	c.lease.Ending()
	c.ledger.undoNow(ctx, c.release)
}

// release leaves the record as the claim found it. After a takeover that is
// lapsed, so that the next run too learns that the first may have acted.
func (c *Claim) release(ctx context.Context) error {
	if c.takeover {
		return unavailable("release", c.ledger.store.DisownClaim(ctx, &c.row, newID()))
	}
	return unavailable("release", c.ledger.store.ReleaseClaim(ctx, &c.row))
}
