package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

const floodSize, floodWidth = 657, 32

type story struct {
	out  io.Writer
	shop client
	db   *sqlx.DB // to count effects without asking the ledger
}

func (s *story) tell(ctx context.Context) error {
	for _, chapter := range []func(context.Context) error{s.flood, s.overlap, s.timeout, s.receipts} {
		if err := chapter(ctx); err != nil {
			return err
		}
		if err := s.effects(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (s *story) flood(ctx context.Context) error {
	fmt.Fprintln(s.out, "1. The flood")
	s.say("A looping agent approves one plan, to refund an order and tell the customer,")
	s.say("%d times, %d at once, each under a new Idempotency-Key.\n", floodSize, floodWidth)
	orders, err := s.shop.order(ctx, "ada")
	if err != nil {
		return err
	}
	replies, errs := make([]reply, floodSize), make([]error, floodSize)
	var agents sync.WaitGroup
	for agent := range floodWidth {
		agents.Go(func() {
			for i := agent; i < floodSize; i += floodWidth {
				replies[i], errs[i] = s.shop.approve(ctx, "flood", orders...)
			}
		})
	}
	agents.Wait()
	if err := cmp.Or(errs...); err != nil {
		return err
	}
	var all []ledger.Receipt
	for _, r := range replies {
		all = append(all, r.Receipts...)
	}
	s.tally(all)
	return nil
}

func (s *story) overlap(ctx context.Context) error {
	fmt.Fprintln(s.out, "\n2. A plan that overlaps")
	s.say("Support refunds an order by hand. A second plan then covers it and one more.\n")
	orders, err := s.shop.order(ctx, "ben", "cleo")
	if err != nil {
		return err
	}
	if err := s.shop.refund(ctx, orders[0]); err != nil {
		return err
	}
	r, err := s.shop.approve(ctx, "overlap", orders...)
	s.list(r.Receipts)
	return err
}

func (s *story) timeout(ctx context.Context) error {
	fmt.Fprintln(s.out, "\n3. A send that times out")
	s.say("The mail service takes the message, but never answers.\n")
	orders, err := s.shop.order(ctx, "slow")
	if err != nil {
		return err
	}
	r, err := s.shop.approve(ctx, "timeout", orders...)
	if r.Error == nil {
		return cmp.Or(err, fmt.Errorf("the send did not time out: %s", r.status))
	}
	s.say("  %s: %s\n", r.status, r.Error.Code)
	s.say("On the next approval the shop asks the mail service instead of sending again.\n")
	r, err = s.shop.approve(ctx, "timeout", orders...)
	s.list(r.Receipts)
	return err
}

func (s *story) receipts(ctx context.Context) error {
	fmt.Fprintln(s.out, "\n4. The receipts")
	all, err := s.shop.receipts(ctx)
	if err != nil {
		return err
	}
	s.say("GET /receipts has %d, one for each outcome of a proposed action.\n", len(all))
	slices.Reverse(all)
	s.tally(all)
	return nil
}

func (s *story) effects(ctx context.Context) error {
	var refunds, messages int
	err := s.db.QueryRowContext(ctx, `SELECT (SELECT count(*) FROM shop_refunds), (SELECT count(*) FROM shop_sent_mail WHERE body LIKE '%refunded%')`).
		Scan(&refunds, &messages)
	if err == nil {
		s.say("Refunds paid so far: %d. Messages sent: %d.", refunds, messages)
	}
	return err
}

func (s *story) list(receipts []ledger.Receipt) {
	for _, r := range receipts {
		s.say("  %-15s %s", r.Key, strings.TrimSpace(fmt.Sprintf("%-8s %s", r.Disposition, r.Reason)))
	}
	fmt.Fprintln(s.out)
}

// tally prints a line for each key, with the number of each disposition.
func (s *story) tally(receipts []ledger.Receipt) {
	var keys []string
	counts := map[string]map[ledger.Disposition]int{}
	for _, r := range receipts {
		if counts[r.Key] == nil {
			keys, counts[r.Key] = append(keys, r.Key), map[ledger.Disposition]int{}
		}
		counts[r.Key][r.Disposition]++
	}
	for _, key := range keys {
		var parts []string
		for _, d := range []ledger.Disposition{ledger.Failed, ledger.Unknown, ledger.Applied, ledger.Dedup, ledger.Conflict} {
			if n := counts[key][d]; n > 0 {
				parts = append(parts, fmt.Sprintf("%d %s", n, d))
			}
		}
		s.say("  %-15s %s", key, strings.Join(parts, ", "))
	}
	fmt.Fprintln(s.out)
}

func (s *story) say(format string, args ...any) { fmt.Fprintf(s.out, "   "+format+"\n", args...) }
