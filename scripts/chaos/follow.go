package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

var feedsAreWhole = check{"each follower ends with exactly the table's receipts, and all saw one order", checkFeeds}

const (
	followPage  = 100
	followPause = 50 * time.Millisecond
)

// follower is a reader of one feed, and all that it was given.
type follower struct {
	tenant   string // empty for all tenants
	cursor   string
	receipts []name // by ID
	// live is how many of them came while the faults lasted.
	live int
	// outages counts the errors that invite a retry, and refusal is one that does not.
	outages int
	refusal error
}

// newFollowers race for the feed of all tenants, and for the first tenant's.
func newFollowers() []*follower {
	return []*follower{{}, {}, {tenant: tenantName(0)}}
}

func (f *follower) String() string {
	if f.tenant == "" {
		return "a follower of all tenants"
	}
	return "the follower of " + f.tenant
}

// next reads a page, and reports whether it was the feed's last.
func (f *follower) next(ctx context.Context, led *ledger.Ledger) (atEnd bool) {
	var page ledger.Page
	var err error
	if f.tenant == "" {
		page, err = led.FollowAll(ctx, f.cursor, followPage)
	} else {
		page, err = led.Follow(ctx, f.tenant, f.cursor, followPage)
	}
	f.cursor = page.NextCursor
	for _, r := range page.Receipts {
		f.receipts = append(f.receipts, name{r.Tenant, r.ID.String()})
	}
	switch {
	case err == nil, ctx.Err() != nil:
	case errors.Is(err, ledger.ErrUnavailable):
		f.outages++
	default:
		f.refusal = err
	}
	return err == nil && len(page.Receipts) < followPage
}

// follow reads until ctx ends, through the proxy of s, whose database faults it shares.
func (f *follower) follow(ctx context.Context, s *server) {
	db, err := sqlx.Open("postgres", s.config.DSN)
	if err != nil {
		f.refusal = err
		return
	}
	defer db.Close()
	var led *ledger.Ledger
	for led == nil {
		if !pause(ctx, followPause) {
			return
		}
		// A fault may be under way already.
		led, _ = ledger.Open(ctx, db, ledger.WithTimeout(ledgerTimeout), ledger.WithSweepInterval(0), ledger.WithLogger(slog.New(slog.DiscardHandler)))
	}
	defer led.Close()
	for had := 0; len(f.receipts)-had == followPage || pause(ctx, followPause); f.live = len(f.receipts) {
		had = len(f.receipts)
		f.next(ctx, led)
	}
}

// finish takes the cursor to another ledger, and reads what is left.
func (f *follower) finish(ctx context.Context, led *ledger.Ledger) error {
	for f.refusal == nil && !f.next(ctx, led) {
		if !pause(ctx, followPause) {
			return fmt.Errorf("%v did not reach the end: %w", f, context.Cause(ctx))
		}
	}
	return nil
}

func checkFeeds(h *history) (f findings) {
	for _, reader := range h.followers {
		if reader.refusal != nil {
			f.add("%v was refused: %v", reader, reader.refusal)
		}
		times := map[name]int{}
		for _, n := range reader.receipts {
			times[n]++
		}
		for _, r := range h.receipts {
			if n := (name{r.Tenant, r.ID}); reader.tenant == "" || reader.tenant == r.Tenant {
				if times[n] != 1 {
					f.add("%v got %v %d times", reader, n, times[n])
				}
				delete(times, n)
			}
		}
		for n := range times {
			f.add("%v got %v, which is not in its feed", reader, n)
		}
	}
	if len(f) > 0 { // the orders differ too, which says nothing new
		return f
	}
	for _, reader := range h.followers {
		all := slices.DeleteFunc(slices.Clone(h.followers[0].receipts), func(n name) bool { return reader.tenant != "" && n.tenant != reader.tenant })
		if !slices.Equal(reader.receipts, all) {
			f.add("%v saw another order than the first follower", reader)
		}
	}
	return f
}
