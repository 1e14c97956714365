package main

import (
	"context"
	"fmt"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/scripts/internal/faultproxy"
)

// farDelay is what the proxy adds to each round trip to a far database.
const farDelay = 2 * time.Millisecond

// reach returns the way to the database that dsn names, through a proxy where at needs one.
func (c *cluster) reach(dsn string, at place) (database, error) {
	if at != far && at != counted {
		return database{dsn: dsn}, nil
	}
	proxy, err := faultproxy.Start(dsn)
	if err != nil {
		return database{}, err
	}
	c.onClose(proxy.Close)
	if at == far {
		proxy.Delay(farDelay)
	}
	return database{proxy.DSN(), proxy}, nil
}

// printDelay reports what the proxy really adds: its delay, and a hop over loopback.
func (b *bench) printDelay(ctx context.Context) error {
	distant, err := b.cluster.reach(b.cluster.dsn, far)
	if err != nil {
		return err
	}
	db, err := b.cluster.connect(libpq, distant.dsn)
	if err != nil {
		return err
	}
	var medians []time.Duration
	for _, db := range []*sqlx.DB{b.cluster.admin, db} {
		pings := make([]time.Duration, 101)
		for i := range pings {
			start := time.Now()
			if err := db.PingContext(ctx); err != nil {
				return err
			}
			pings[i] = time.Since(start)
		}
		medians = append(medians, median(pings))
	}
	_, err = fmt.Fprintf(b.out, "A round trip takes %.2f ms, and %.2f ms through the proxy.\n", medians[0].Seconds()*1000, medians[1].Seconds()*1000)
	return err
}

// roundTrips are those of one request: on a connection alone, and among many that share batches.
type roundTrips struct{ alone, busy float64 }

// countRoundTrips has contenders of its own, so that the proxy slows no race.
func (b *bench) countRoundTrips(ctx context.Context, r *row) error {
	at := site{driver: r.driver, place: counted}
	p, err := b.cluster.startProduct(ctx, at, "chiidem_counted")
	if err != nil {
		return err
	}
	if r.productTrips, err = tripsOf(ctx, p.contender, p.proxy, r.work); err != nil {
		return err
	}
	bare, proxy, err := b.cluster.startBare(ctx, at, "bare_counted")
	if err != nil {
		return err
	}
	r.bareTrips, err = tripsOf(ctx, bare, proxy, r.work)
	return err
}

func tripsOf(ctx context.Context, c contender, proxy *faultproxy.Proxy, w work) (roundTrips, error) {
	const requests = 4 * connections
	var each []float64
	for _, w.connections = range []int{connections, connections, 1} { // the first dials and prepares
		before := proxy.RoundTrips()
		if _, err := measure(ctx, c, w, limit{requests: requests}); err != nil {
			return roundTrips{}, err
		}
		each = append(each, float64(proxy.RoundTrips()-before)/requests)
	}
	return roundTrips{alone: each[2], busy: each[1]}, nil
}
