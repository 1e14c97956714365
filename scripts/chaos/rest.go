package main

import (
	"context"
	"time"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

// remains is what is still held when the faults and the clients have stopped.
type remains struct {
	Claims, Holds, Unknowns int // running requests, running Calls, unsettled actions
	Plans                   int // that are pending or stuck
	Transactions            int // the servers' sessions that are not idle
	servers                 []serverRemains
}

type serverRemains struct {
	before, after testapp.Usage
	// connections is how many the proxy sees open.
	connections int
}

// comeToRest waits until nothing is held, and returns what is if that takes too long.
func (cl *cluster) comeToRest(ctx context.Context, patience time.Duration) (remains, error) {
	cl.client.Hangup()
	for deadline := time.Now().Add(patience); ; {
		// A Call is acknowledged even if its server dies before it can be recorded.
		cl.settle(ctx, func(ledger.ActionRecord) bool { return true })
		r, err := cl.remains(ctx)
		if err != nil || len(r.held()) == 0 || time.Now().After(deadline) {
			return r, err
		}
		if !pause(ctx, 100*time.Millisecond) {
			return r, context.Cause(ctx)
		}
	}
}

func (cl *cluster) remains(ctx context.Context) (r remains, err error) {
	for query, count := range map[string]*int{
		`chiidem_requests r LEFT JOIN chiidem_leases l USING (tenant, owner)
			WHERE status IS NULL AND greatest(r.lease_until, l.lease_until) > statement_timestamp()`: &r.Claims,
		`chiidem_actions WHERE lease_until > statement_timestamp()`:      &r.Holds,
		`chiidem_actions WHERE receipt_id IS NULL`:                       &r.Unknowns,
		`chiidem_plans WHERE state <> 'done'`:                            &r.Plans,
		`pg_stat_activity WHERE state <> 'idle' AND ` + cl.ourSessions(): &r.Transactions,
	} {
		if err := cl.admin.GetContext(ctx, count, `SELECT count(*) FROM `+query); err != nil {
			return r, err
		}
	}
	for _, s := range cl.servers {
		usage, err := cl.client.Usage(ctx, s.process.Load().URL)
		if err != nil {
			return r, err
		}
		r.servers = append(r.servers, serverRemains{s.idle, usage, s.proxy.Connections()})
	}
	return r, nil
}
