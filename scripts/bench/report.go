package main

import (
	"fmt"
	"slices"
	"time"
)

func (b *bench) printRows(rows []row) {
	if len(rows) == 0 {
		return
	}
	fmt.Fprint(b.out, "\n| Work | Driver | chiidem, per s | Baseline, per s | Ratio | chiidem p99 | Baseline p99 |\n|---|---|--:|--:|--:|--:|--:|\n")
	for _, r := range rows {
		fmt.Fprintf(b.out, "| %s | %s | ", r.name, driverNames[r.driver])
		switch {
		case r.err != nil:
			fmt.Fprint(b.out, "failed | | | | |\n")
		case b.solo:
			fmt.Fprintf(b.out, "%s | | | %s | |\n", thousands(r.product.perSecond), milliseconds(r.product.p99))
		default:
			fmt.Fprintf(b.out, "%s | %s | %.2fx | %s | %s |\n", thousands(r.product.perSecond), thousands(r.baseline.perSecond),
				r.baseline.lead, milliseconds(r.product.p99), milliseconds(r.baseline.p99))
		}
	}
	for _, r := range rows {
		if r.work == replays && r.err == nil {
			fmt.Fprintf(b.out, "\nOn %s, %s replays wrote %d bytes of WAL.\n", driverNames[r.driver], thousands(walReplays), r.wal)
		}
	}

	rows = slices.DeleteFunc(slices.Clone(rows), func(r row) bool { return !r.transactional || r.err != nil })
	if len(rows) == 0 || b.solo {
		return
	}
	fmt.Fprintf(b.out, "\n| Exactly once | Driver | chiidem, per s | Bare transaction, per s | Share | Round trips, alone | Among %d | Bare |\n"+
		"|---|---|--:|--:|--:|--:|--:|--:|\n", connections)
	for _, r := range rows {
		fmt.Fprintf(b.out, "| %s | %s | %s | %s | %.0f%% | %.1f | %.1f | %.1f |\n", r.name, driverNames[r.driver],
			thousands(r.product.perSecond), thousands(r.bare.perSecond), 100*r.bare.lead, r.productTrips.alone, r.productTrips.busy, r.bareTrips.alone)
	}
}

func milliseconds(d time.Duration) string { return fmt.Sprintf("%.1f ms", d.Seconds()*1000) }

func thousands[T int | int64 | float64](n T) string {
	s := fmt.Sprintf("%.0f", float64(n))
	for i := len(s) - 3; i > 0; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	return s
}
