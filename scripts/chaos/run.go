package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"
)

const progressEvery = 5 * time.Second

// run returns an error when the run itself failed. What the library got wrong
// is in the report.
func run(ctx context.Context, c config, out io.Writer) (_ *report, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, c.limit, fmt.Errorf("not finished within %v", c.limit))
	defer cancel()
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	cl, err := startCluster(ctx, c, abort)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, cl.close()) }()
	fmt.Fprintf(out, "Seed %d: %d servers and %d clients on %s.\n", c.seed, c.servers, c.clients, cl.db.about)

	start := time.Now()
	clients := newClients(c, cl)
	faults := newSchedule(c, cl, clients.finished)

	working, stopWork := context.WithCancel(ctx)
	var workers, helpers sync.WaitGroup
	defer helpers.Wait()
	defer workers.Wait()
	defer stopWork()
	for range c.clients {
		workers.Go(func() { clients.work(working) })
	}
	if c.release != "" {
		for clients.finished() < c.ops/10 {
			if !pause(ctx, 10*time.Millisecond) {
				return nil, context.Cause(ctx)
			}
		}
		if err := cl.upgrade(ctx, c.program); err != nil {
			return nil, fmt.Errorf("upgrade: %w", err)
		}
	}
	if err := cl.openLedger(ctx); err != nil {
		return nil, err
	}
	helpers.Go(func() { cl.operate(working) })
	followers := newFollowers()
	for i, f := range followers {
		helpers.Go(func() { f.follow(working, cl.servers[i%len(cl.servers)]) })
	}
	helpers.Go(func() {
		for pause(working, progressEvery) {
			fmt.Fprintf(out, "%5.0f s %9d operations %5d faults\n", time.Since(start).Seconds(), clients.finished(), faults.count())
		}
	})
	// Clients that are stuck are a finding, so the checker still gets its turn.
	if err := faults.inject(ctx); errors.Is(err, errStuck) {
		stopWork()
	} else if err != nil {
		return nil, err
	}

	clients.wrapUp()
	giveUp := time.AfterFunc(c.patience, stopWork)
	defer giveUp.Stop()
	workers.Wait()
	giveUp.Reset(c.patience)
	clients.askAgain(working)
	stopWork()
	helpers.Wait()

	h := &history{operations: withInner(clients.operations), followers: followers}
	if h.remains, err = cl.comeToRest(ctx, c.patience); err != nil {
		return nil, err
	}
	for _, f := range followers {
		if err := f.finish(ctx, cl.ledger); err != nil {
			return nil, err
		}
	}
	if err := h.load(ctx, cl); err != nil {
		return nil, err
	}
	return newReport(h, faults.injected, time.Since(start)), nil
}

// pause waits for d and reports whether ctx is still alive.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
