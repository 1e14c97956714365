package main

import (
	"context"
	"errors"
	"time"

	"github.com/chiidem/idempotency/ledger"
)

// startDelays returns the milliseconds that plans took to start on an idle executor.
// A second ledger stands for another process: it shares only the database.
func (b *bench) startDelays(ctx context.Context, driver string) (here, elsewhere []float64, err error) {
	d, err := b.startDrainer(ctx, site{driver: driver}, "start")
	if err != nil {
		return nil, nil, err
	}
	db, err := b.cluster.connect(driver, d.dsn)
	if err != nil {
		return nil, nil, err
	}
	other, err := b.cluster.open(ctx, db)
	if err != nil {
		return nil, nil, err
	}

	running, stop := context.WithCancel(ctx)
	started, stopped := make(chan time.Time, 1), make(chan error, 1)
	go func() {
		defer stop()
		stopped <- d.ledger.Execute(running, ledger.HandleCall("refund", func(context.Context, ledger.Attempt, ledger.Action) (any, error) {
			started <- time.Now()
			return "refunded", nil
		}))
	}()
	defer func() {
		stop()
		err = errors.Join(err, <-stopped)
	}()

	delays := func(submitter *ledger.Ledger) (all []float64, err error) {
		for i := range 3 * b.rounds {
			time.Sleep(b.length * time.Duration(i) / time.Duration(2*b.rounds)) // to meet each moment between two polls
			a, submitted := refund(filledTenant, key(6, lastRequest.Add(1))), time.Now()
			if err := submitter.Submit(ctx, a.Key, a); err != nil {
				return nil, err
			}
			select {
			case at := <-started:
				all = append(all, at.Sub(submitted).Seconds()*1000)
			case <-running.Done():
				return nil, running.Err()
			case <-time.After(time.Minute):
				return nil, errors.New("a plan did not start within a minute")
			}
		}
		return all, nil
	}
	if here, err = delays(d.ledger); err == nil {
		elsewhere, err = delays(other)
	}
	return here, elsewhere, err
}
