package main

import (
	"context"
	"fmt"
	"time"

	"github.com/chiidem/idempotency/chiidem"
)

// sweep sends new keys without a pause under a short TTL, and watches the table.
func (b *bench) sweep(ctx context.Context) error {
	const ttl, steps = 5 * time.Second, 12
	p, err := b.cluster.startProduct(ctx, site{driver: b.drivers[0]}, "chiidem", chiidem.WithTTL(ttl))
	if err != nil {
		return err
	}
	fmt.Fprintf(b.out, "\n| Time, with a TTL of %v | New keys per s | Rows | MB on disk |\n|---|--:|--:|--:|\n", ttl)
	for start, step := time.Now(), 0; step < steps; step++ {
		s, err := measure(ctx, p.contender, newKeys, limit{length: b.steady / steps})
		if err != nil {
			return err
		}
		stats, err := p.ledger.Stats(ctx)
		if err != nil {
			return err
		}
		fmt.Fprintf(b.out, "| %v | %s | %s | %s |\n",
			time.Since(start).Round(time.Second), thousands(s.perSecond), thousands(stats[0].Rows), thousands(stats[0].Bytes/1e6))
	}
	return nil
}
