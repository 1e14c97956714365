package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
)

// row is what was measured of one work on one driver.
type row struct {
	work
	driver                  string
	product, baseline, bare sample
	wal                     int64      // of replays
	productTrips, bareTrips roundTrips // of transactional work
	err                     error
}

// compare races the product against the baseline in every kind of work. A row
// that fails does not stop the others.
func (b *bench) compare(ctx context.Context) error {
	var rows []row
	for _, driver := range b.drivers {
		for _, w := range works() {
			if b.only.MatchString(w.name) && (w.place != citus || b.cluster.coordinator != "") {
				rows = append(rows, row{work: w, driver: driver})
			}
		}
	}
	canonical := b.only.MatchString("canonical.JSON")
	if len(rows) == 0 && !canonical {
		return fmt.Errorf("no row matches %q; those on Citus need -citus", b.only)
	}
	var failures error
	if slices.ContainsFunc(rows, func(r row) bool { return r.place == far }) {
		failures = b.cluster.scoped(func() error { return b.printDelay(ctx) })
	}
	for i := range rows {
		r := &rows[i]
		// New databases keep one row's records and vacuums out of the next.
		if r.err = b.cluster.scoped(func() error { return b.fill(ctx, r) }); ctx.Err() != nil {
			return ctx.Err()
		} else if r.err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s, on %s: %w", r.name, driverNames[r.driver], r.err))
		}
	}
	b.printRows(rows)
	if canonical {
		failures = errors.Join(failures, b.canonical(ctx))
	}
	if failures != nil || b.chart == "" {
		return failures
	}
	return os.WriteFile(b.chart, drawChart(rows), 0o644)
}

// fill measures r.
func (b *bench) fill(ctx context.Context, r *row) error {
	at := site{driver: r.driver, place: r.place, sealed: r.sealed}
	p, err := b.cluster.startProduct(ctx, at, "chiidem")
	if err != nil {
		return err
	}
	rivals, err := b.startRivals(ctx, at, r.work)
	if err != nil {
		return err
	}
	contenders := append([]contender{p.contender}, rivals...)
	for _, c := range contenders {
		if err := prime(ctx, c, r.work); err != nil {
			return err
		}
	}
	rounds, length := b.rounds, b.length
	if r.work == noKey || r.sealed { // a small difference takes many short rounds to see
		rounds, length = 10*rounds, length/10
	}
	fmt.Fprintf(b.progress, "%s: ", driverNames[r.driver])
	medians, err := b.race(ctx, r.work, rounds, limit{length: length}, contenders...)
	if err != nil {
		return err
	}
	for i, median := range medians {
		*[]*sample{&r.product, &r.baseline, &r.bare}[i] = median
	}
	switch {
	case r.work == replays:
		r.wal, err = b.replayWAL(ctx, p)
	case r.transactional && !b.solo:
		err = b.countRoundTrips(ctx, r)
	}
	return err
}

// startRivals returns the baseline and, for transactional work, the bare transaction.
func (b *bench) startRivals(ctx context.Context, at site, w work) ([]contender, error) {
	if b.solo {
		return nil, nil
	}
	if w == noKey {
		bare, err := b.cluster.serve("bare", bareRouter(nil))
		return []contender{bare}, err
	}
	if w.sealed {
		at.sealed = false
		inClear, err := b.cluster.startProduct(ctx, at, "clear")
		return []contender{inClear.contender}, err
	}
	baseline, err := b.cluster.startBaseline(ctx, at)
	if err != nil || !w.transactional {
		return []contender{baseline}, err
	}
	bare, _, err := b.cluster.startBare(ctx, at, "bare")
	return []contender{baseline, bare}, err
}

const walReplays = 10_000

// replayWAL keeps the least of several tries, since the log is the whole
// server's, and autovacuum writes to it too.
func (b *bench) replayWAL(ctx context.Context, p product) (int64, error) {
	least := int64(-1)
	for try := 0; try < 5 && least != 0; try++ {
		written, err := b.cluster.walWritten(ctx, func() error {
			_, err := measure(ctx, p.contender, replays, limit{requests: walReplays})
			return err
		})
		if err != nil {
			return 0, err
		}
		if least < 0 || written < least {
			least = written
		}
	}
	return least, nil
}
