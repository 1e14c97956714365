package main

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

const minRecords = 10_000

// scale races a small database against one ten times its size.
func (b *bench) scale(ctx context.Context) error {
	small, err := b.filled(ctx, "small", b.records/10)
	if err != nil {
		return err
	}
	large, err := b.filled(ctx, "large", b.records)
	if err != nil {
		return err
	}
	if err := b.printSizes(ctx, large); err != nil {
		return err
	}
	if err := b.printPages(ctx, large); err != nil {
		return err
	}

	table := fmt.Appendf(nil, "\n| Per second, with requests and receipts stored | %s | %s | Ratio |\n|---|--:|--:|--:|\n",
		thousands(b.records/10), thousands(b.records))
	for _, w := range []work{newKeys, replays, dedups, applies} {
		if err := errors.Join(prime(ctx, small.contender, w), prime(ctx, large.contender, w)); err != nil {
			return err
		}
		// A fixed number of requests keeps the small database small.
		medians, err := b.race(ctx, w, b.rounds, limit{requests: int64(b.records / 200)}, large.contender, small.contender)
		if err != nil {
			return err
		}
		table = fmt.Appendf(table, "| %s | %s | %s | %.2f |\n", w.name,
			thousands(medians[1].perSecond), thousands(medians[0].perSecond), medians[1].lead)
	}
	_, err = b.out.Write(table)
	return err
}

// filled returns a product that has itself written n requests and n receipts.
func (b *bench) filled(ctx context.Context, name string, n int) (product, error) {
	p, err := b.cluster.startProduct(ctx, site{driver: b.drivers[0]}, name)
	if err != nil {
		return p, err
	}
	fmt.Fprintf(b.progress, "Storing %s requests and receipts ", thousands(n))
	defer fmt.Fprintln(b.progress)
	const steps = 10
	for step := range steps {
		if _, err := measure(ctx, p.contender, newKeys, limit{requests: int64(n / steps)}); err != nil {
			return p, err
		}
		if err := proposeAll(ctx, p.ledger, step*n/steps, (step+1)*n/steps); err != nil {
			return p, err
		}
		fmt.Fprint(b.progress, ".")
	}
	_, err = p.db.ExecContext(ctx, "VACUUM ANALYZE")
	return p, err
}

// proposeAll leaves the receipts from number first up to end. Each action has
// proposalsEach of them, and a few fail or differ.
func proposeAll(ctx context.Context, led *ledger.Ledger, first, end int) error {
	var taken atomic.Int64
	errs := make([]error, connections)
	var wg sync.WaitGroup
	for i := range errs {
		wg.Go(func() {
			for errs[i] == nil {
				from := first + proposalsEach*int(taken.Add(1)-1)
				if from >= end {
					return
				}
				for n := from; n < min(from+proposalsEach, end) && errs[i] == nil; n++ {
					errs[i] = propose(ctx, led, n)
				}
			}
		})
	}
	wg.Wait()
	return errors.Join(errs...)
}

const proposalsEach = 25

var errDeclined = errors.New("declined")

func propose(ctx context.Context, led *ledger.Ledger, n int) error {
	action := n / proposalsEach
	a := refund(filledTenant, key(4, uint64(action)))
	a.Name, a.EntityKey = fmt.Sprint("refund-", action%10), fmt.Sprint("order:", action)
	if n%1000 == 999 {
		a.Payload = []byte(`{"amount":1}`)
	}
	ctx = ledger.ContextWithOrigin(ctx, origin(key(5, uint64(n))))
	_, err := led.RunPlan(ctx, fmt.Sprint("plan-", action/4), ledger.ApplyStep(a, func(context.Context, *sqlx.Tx) (any, error) {
		if n%1000 == 0 {
			return nil, errDeclined
		}
		return "refunded", nil
	}))
	if errors.Is(err, errDeclined) {
		return nil
	}
	return err
}

const filledTenant = "tenant-0"

type origin string

func (o origin) RequestID() string { return string(o) }
func (origin) Route() string       { return "bench" }

func (b *bench) printSizes(ctx context.Context, p product) error {
	stats, err := p.ledger.Stats(ctx)
	if err != nil {
		return err
	}
	fmt.Fprint(b.out, "\n| Table | Rows | Bytes a row, with indexes |\n|---|--:|--:|\n")
	for _, s := range stats {
		if s.Rows > 0 {
			fmt.Fprintf(b.out, "| %s | %s | %s |\n", s.Table, thousands(s.Rows), thousands(s.Bytes/s.Rows))
		}
	}
	return nil
}
