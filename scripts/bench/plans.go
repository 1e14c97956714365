package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/chiidem/idempotency/ledger"
)

// drainer is a ledger that counts the plans it finishes.
type drainer struct {
	product
	done atomic.Int64
}

// plans races executors against direct Calls, and watches an idle one.
func (b *bench) plans(ctx context.Context) error {
	driver := b.drivers[0]
	rates, shares, err := b.drainRates(ctx, driver)
	if err != nil {
		return err
	}
	idle, err := b.idleStatements(ctx, driver)
	if err != nil {
		return err
	}
	here, elsewhere, err := b.startDelays(ctx, driver)
	if err != nil {
		return err
	}
	fmt.Fprintf(b.out, "\n| On %s | Per s | Share of the row above |\n|---|--:|--:|\n| Direct Calls | %s | |\n", driverNames[driver], thousands(rates[0]))
	fmt.Fprintf(b.out, "| One-step plans | %s | %.0f%% |\n", thousands(rates[1]), 100*shares[1])
	fmt.Fprintf(b.out, "| The same, with a backlog of %s | %s | %.0f%% |\n", thousands(b.records), thousands(rates[2]), 100*shares[2])
	fmt.Fprintf(b.out, "\n| From Submit to the effect | Median | Longest of %d |\n|---|--:|--:|\n", len(here))
	fmt.Fprintf(b.out, "| On the executor's ledger | %.1f ms | %.1f ms |\n", median(here), slices.Max(here))
	fmt.Fprintf(b.out, "| On another | %.0f ms | %.0f ms |\n", median(elsewhere), slices.Max(elsewhere))
	_, err = fmt.Fprintf(b.out, "\nA ledger whose executor is idle makes %.1f round trips a second.\n", idle)
	return err
}

// drainRates returns the medians of direct Calls, of plans and of plans behind a
// backlog, and each one's share of the one before it within a round.
func (b *bench) drainRates(ctx context.Context, driver string) (rates, shares [3]float64, err error) {
	each := b.records / 200
	var on [3]*drainer
	for i := range on {
		if on[i], err = b.startDrainer(ctx, site{driver: driver}, fmt.Sprint("plans", i)); err != nil {
			return rates, shares, err
		}
	}
	fmt.Fprintf(b.progress, "%s: a backlog of %s ", driverNames[driver], thousands(b.records))
	defer fmt.Fprintln(b.progress)
	if err := on[2].pileUp(ctx, (b.rounds+1)*(each+8*connections), b.records); err != nil {
		return rates, shares, err
	}
	var all, relative [3][]float64
	for round := range b.rounds + 1 {
		for turn := range on {
			i, rate := (turn+round)%len(on), 0.0
			switch i {
			case 0:
				rate, err = on[i].callDirectly(ctx, each)
			case 1:
				if err = on[i].submit(ctx, each); err == nil {
					rate, err = on[i].drain(ctx, each)
				}
			default:
				rate, err = on[i].drain(ctx, each)
			}
			if err != nil {
				return rates, shares, err
			}
			all[i] = append(all[i], rate)
		}
		for i := range on {
			relative[i] = append(relative[i], all[i][round]/all[max(i-1, 0)][round])
		}
		fmt.Fprint(b.progress, ".")
	}
	for i := range on {
		rates[i], shares[i] = median(all[i][1:]), median(relative[i][1:])
	}
	return rates, shares, nil
}

func (b *bench) startDrainer(ctx context.Context, at site, name string) (d *drainer, err error) {
	d = new(drainer)
	if d.database, err = b.cluster.create(ctx, name, at.place); err != nil {
		return nil, err
	}
	if d.db, err = b.cluster.connect(at.driver, d.dsn); err != nil {
		return nil, err
	}
	d.ledger, err = b.cluster.open(ctx, d.db, ledger.WithObserver(func(_ context.Context, e ledger.Event) {
		if e.Kind == ledger.EventPlan && e.Outcome == string(ledger.PlanDone) {
			d.done.Add(1)
		}
	}))
	return d, err
}

var refunds = ledger.HandleCall("refund", func(context.Context, ledger.Attempt, ledger.Action) (any, error) { return "refunded", nil })

// eachNew does something for n new actions, on the usual number of goroutines.
func eachNew(n int, do func(ledger.Action) error) error {
	var taken atomic.Int64
	var wg sync.WaitGroup
	errs := make([]error, connections)
	for i := range errs {
		wg.Go(func() {
			for errs[i] == nil && taken.Add(1) <= int64(n) {
				errs[i] = do(refund(filledTenant, key(6, lastRequest.Add(1))))
			}
		})
	}
	wg.Wait()
	return errors.Join(errs...)
}

func (d *drainer) callDirectly(ctx context.Context, n int) (perSecond float64, err error) {
	start := time.Now()
	err = eachNew(n, func(a ledger.Action) error {
		_, err := d.ledger.Call(ctx, a, func(context.Context, ledger.Attempt) (any, error) { return "refunded", nil })
		return err
	})
	return float64(n) / time.Since(start).Seconds(), err
}

func (d *drainer) submit(ctx context.Context, n int) error {
	return eachNew(n, func(a ledger.Action) error { return d.ledger.Submit(ctx, a.Key, a) })
}

// drain times an executor from its start until it has finished n plans and stopped.
func (d *drainer) drain(ctx context.Context, n int) (perSecond float64, err error) {
	running, stop := context.WithTimeout(ctx, time.Minute)
	defer stop()
	start, before := time.Now(), d.done.Load()
	go func() {
		for d.done.Load()-before < int64(n) && running.Err() == nil {
			time.Sleep(time.Millisecond)
		}
		stop()
	}()
	err = d.ledger.Execute(running, refunds)
	done := d.done.Load() - before
	if err == nil && done < int64(n) {
		err = fmt.Errorf("only %d of %d plans were done", done, n)
	}
	return float64(done) / time.Since(start).Seconds(), err
}

// pileUp submits the plans that all rounds will take, and puts n copies of one
// behind them. Those are just as due, but no round gets so far.
func (d *drainer) pileUp(ctx context.Context, taken, n int) error {
	if err := d.submit(ctx, taken); err != nil {
		return err
	}
	_, err := d.db.ExecContext(ctx, fmt.Sprintf(`
		INSERT INTO chiidem_plans (tenant, id, due_at, created_at, updated_at, state, step, attempts, action, raw_digest, canonical_digest, steps, payloads)
		SELECT tenant, md5(i::text)::uuid, clock_timestamp(), now(), now(), state, step, attempts, action, raw_digest, canonical_digest, steps, payloads
		FROM (TABLE chiidem_plans LIMIT 1) one, generate_series(1, %d) i`, n))
	for _, settle := range []string{"VACUUM ANALYZE chiidem_plans", "CHECKPOINT"} {
		if err == nil {
			_, err = d.db.ExecContext(ctx, settle)
		}
	}
	return err
}

// idleStatements counts what a ledger whose executor has nothing to do sends in a second.
func (b *bench) idleStatements(ctx context.Context, driver string) (float64, error) {
	d, err := b.startDrainer(ctx, site{driver: driver, place: counted}, "idle")
	if err == nil {
		err = d.submit(ctx, 1)
	}
	if err == nil {
		_, err = d.drain(ctx, 1) // prepares the statements
	}
	if err != nil {
		return 0, err
	}
	length, before := 22*b.length, d.proxy.RoundTrips() // by default, long enough for a sweep
	running, stop := context.WithTimeout(ctx, length)
	defer stop()
	err = d.ledger.Execute(running, refunds)
	return float64(d.proxy.RoundTrips()-before) / length.Seconds(), err
}
