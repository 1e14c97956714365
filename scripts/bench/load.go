package main

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const connections = 64

// work is a stream of requests.
type work struct {
	name, path  string
	header      string // carries the key; empty for none
	connections int    // zero for the usual number
	tenants     uint64
	series      uint64 // keeps one work's keys from another's
	keys        uint64 // how many are sent over and over; zero for ever new ones
	replays     bool
	large       bool // is answered with largeJSON
	sealed      bool // races chiidem without encryption
	// transactional work inserts an order exactly once, and also races a bare transaction.
	transactional bool
	place         place
}

// lastRequest numbers the requests of the whole run, so no new key comes twice.
var lastRequest atomic.Uint64

// limit ends a measurement after a time or a number of requests, whichever is set.
type limit struct {
	length   time.Duration
	requests int64
}

type sample struct {
	perSecond float64
	p99       time.Duration
	// lead is a race's first contender in multiples of this one. It compares within
	// each round, when both met the machine in the same state.
	lead float64
}

// measure sends w on all its connections, each request as soon as the one
// before it is answered.
func measure(ctx context.Context, to contender, w work, until limit) (sample, error) {
	clients := make([]*client, cmp.Or(w.connections, connections))
	for i := range clients {
		conn, err := net.Dial("tcp", to.addr)
		if err != nil {
			return sample{}, err
		}
		defer conn.Close()
		clients[i] = &client{conn: conn, reader: bufio.NewReaderSize(conn, 2*len(largeJSON))}
	}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	latencies := make([][]time.Duration, len(clients))
	var wg sync.WaitGroup
	var sent atomic.Int64
	start := time.Now()
	for i, c := range clients {
		wg.Go(func() {
			for last := time.Now(); ctx.Err() == nil; {
				if until.requests > 0 && sent.Add(1) > until.requests || until.length > 0 && last.Sub(start) > until.length && latencies[i] != nil {
					return
				}
				if err := c.post(&w, lastRequest.Add(1)); err != nil {
					fail(fmt.Errorf("%s, %s: %w", w.name, to.name, err))
				}
				now := time.Now()
				latencies[i], last = append(latencies[i], now.Sub(last)), now
			}
		})
	}
	wg.Wait()
	took := time.Since(start)
	if ctx.Err() != nil {
		return sample{}, context.Cause(ctx)
	}
	all := slices.Concat(latencies...)
	slices.Sort(all)
	return sample{perSecond: float64(len(all)) / took.Seconds(), p99: all[len(all)*99/100]}, nil
}

// prime uses each of w's keys for the first time, if they are to come again.
func prime(ctx context.Context, to contender, w work) error {
	if w.keys == 0 {
		return nil
	}
	w.replays = false
	_, err := measure(ctx, to, w, limit{requests: int64(w.keys)})
	return err
}

// race measures contenders in turn, round after round, after one round to
// warm up, and returns each one's medians. A different one goes first each time.
func (b *bench) race(ctx context.Context, w work, rounds int, until limit, contenders ...contender) ([]sample, error) {
	fmt.Fprintf(b.progress, "%s ", w.name)
	defer fmt.Fprintln(b.progress)
	n := len(contenders)
	rates, leads, tails := make([][]float64, n), make([][]float64, n), make([][]time.Duration, n)
	for round := range rounds + 1 {
		for turn := range contenders {
			i := (turn + round) % n
			s, err := measure(ctx, contenders[i], w, until)
			if err != nil {
				return nil, err
			}
			rates[i], tails[i] = append(rates[i], s.perSecond), append(tails[i], s.p99)
		}
		for i := range leads {
			leads[i] = append(leads[i], rates[0][round]/rates[i][round])
		}
		fmt.Fprint(b.progress, ".")
	}
	medians := make([]sample, n)
	for i := range medians {
		medians[i] = sample{median(rates[i][1:]), median(tails[i][1:]), median(leads[i][1:])}
	}
	return medians, nil
}

func median[T cmp.Ordered](values []T) T { return slices.Sorted(slices.Values(values))[len(values)/2] }
