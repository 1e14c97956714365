package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"
)

const keyHeader = "Idempotency-Key"

var (
	newKeys = work{name: "New keys, 1 tenant", path: "/nothing", header: keyHeader}
	replays = work{name: "Replays of 2,000 keys", path: "/nothing", header: keyHeader, series: 1, keys: 2000, replays: true}
	dedups  = work{name: "DEDUP of 2,000 applied actions", path: "/dedup", header: "Action", series: 2, keys: 2000}
	applies = work{name: "Apply of new actions", path: "/apply", header: "Action"}
	noKey   = work{name: "No key, against the bare handler", path: "/nothing"}
)

// row is a work, and what its throughput should be, in baselines.
type row struct {
	work
	target            float64
	product, baseline sample
	wal               int64 // of replays
}

func rows() []row {
	return []row{
		{work: newKeys, target: 5},
		{work: work{name: "New keys, 1,000 tenants", path: "/nothing", header: keyHeader, tenants: 1000}, target: 5},
		{work: work{name: "New keys, 1 connection", path: "/nothing", header: keyHeader, connections: 1}, target: 1},
		{work: replays, target: 4},
		{work: work{name: "One hot key", path: "/nothing", header: keyHeader, series: 3, keys: 1, replays: true}, target: 5},
		{work: work{name: "Insert under WithTransaction", path: "/insert", header: keyHeader}, target: 1.3},
		{work: dedups, target: 4},
		{work: applies, target: 1},
		{work: noKey, target: 0.97},
	}
}

// compare races the product against the baseline in every kind of work.
func (b *bench) compare(ctx context.Context) error {
	var done []row
	for _, r := range rows() {
		if !b.only.MatchString(r.name) {
			continue
		}
		// New databases keep one row's records and vacuums out of the next.
		if err := b.cluster.scoped(func() error { return b.fill(ctx, &r) }); err != nil {
			return err
		}
		done = append(done, r)
	}
	b.printRows(done)
	if b.only.MatchString("canonical.JSON") {
		if err := b.canonical(ctx); err != nil {
			return err
		}
	}
	if b.chart == "" {
		return nil
	}
	return os.WriteFile(b.chart, drawChart(done), 0o644)
}

// fill measures r.
func (b *bench) fill(ctx context.Context, r *row) error {
	p, err := b.cluster.startProduct(ctx, "chiidem")
	if err != nil {
		return err
	}
	var rival contender
	rounds, length := b.rounds, b.length
	if r.work == noKey { // a small difference takes many short rounds to see
		rounds, length = 20*rounds, length/10
		rival, err = b.cluster.serve("bare", bareRouter())
	} else {
		rival, err = b.cluster.startBaseline(ctx)
	}
	if err != nil {
		return err
	}
	if err := errors.Join(prime(ctx, p.contender, r.work), prime(ctx, rival, r.work)); err != nil {
		return err
	}
	medians, err := b.race(ctx, r.work, rounds, limit{length: length}, [2]contender{p.contender, rival})
	if err != nil {
		return err
	}
	if r.product, r.baseline = medians[0], medians[1]; r.work == replays {
		r.wal, err = b.replayWAL(ctx, p)
	}
	return err
}

func (b *bench) printRows(done []row) {
	fmt.Fprint(b.out, "\n| Work | chiidem, per s | Baseline, per s | Ratio | Target | chiidem p99 | Baseline p99 |\n|---|--:|--:|--:|--:|--:|--:|\n")
	for _, r := range done {
		missed := ""
		if r.product.ratio < r.target {
			missed = ", missed"
		}
		fmt.Fprintf(b.out, "| %s | %s | %s | %.2fx | %gx%s | %s | %s |\n", r.name, thousands(r.product.perSecond),
			thousands(r.baseline.perSecond), r.product.ratio, r.target, missed, milliseconds(r.product.p99), milliseconds(r.baseline.p99))
	}
	if i := slices.IndexFunc(done, func(r row) bool { return r.work == replays }); i >= 0 {
		fmt.Fprintf(b.out, "\n%s replays wrote %d bytes of WAL.\n", thousands(walReplays), done[i].wal)
	}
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

func milliseconds(d time.Duration) string { return fmt.Sprintf("%.1f ms", d.Seconds()*1000) }

func thousands[T int | int64 | float64](n T) string {
	s := fmt.Sprintf("%.0f", float64(n))
	for i := len(s) - 3; i > 0; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	return s
}
