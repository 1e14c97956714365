package main

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

func success(key, effect string) answer {
	return answer{Answer: testapp.Answer{Code: testapp.OK, Effect: effect, Body: effect}, key: key, final: true}
}

// sound is a Call and then an Apply on one entity. The Call was retried, and
// proposed by a second request too.
func sound() *history {
	idle := testapp.Usage{Goroutines: 9, Open: 5, InUse: 2}
	return &history{
		operations: []*operation{
			{Op: testapp.Op{Mode: testapp.Reconcile, Tenant: "t", Key: "pay"}, answers: []answer{
				{Answer: testapp.Answer{Code: testapp.NoAnswer}, key: "k1"}, success("k1", "e1"), success("k1", "e1"), success("k2", "e1"),
			}},
			{Op: testapp.Op{Mode: testapp.Apply, Tenant: "t", Key: "refund"}, answers: []answer{success("k3", "e2")}},
		},
		effects: []testapp.Effect{
			{ID: "e1", Tenant: "t", Key: "pay", Entity: "order", Proposed: 5, Start: 10, End: 20},
			{ID: "e2", Tenant: "t", Key: "refund", Entity: "order", Start: 30, End: 40},
		},
		receipts: []receipt{
			{ID: "r1", Tenant: "t", Key: "pay", Disposition: ledger.Applied, Effect: "e1"},
			{ID: "r2", Tenant: "t", Key: "pay", Disposition: ledger.Dedup, DuplicateOf: "r1"},
			{ID: "r3", Tenant: "t", Key: "refund", Disposition: ledger.Applied, Effect: "e2"},
		},
		followers: []*follower{
			{receipts: []name{{"t", "r1"}, {"t", "r2"}, {"t", "r3"}}},
			{tenant: "t", receipts: []name{{"t", "r1"}, {"t", "r2"}, {"t", "r3"}}},
			{tenant: "u"},
		},
		remains: remains{servers: []serverRemains{{idle, idle, 5}}},
	}
}

func (h *history) declareUnknown(key string, at int64) {
	h.receipts = append(h.receipts, receipt{Tenant: "t", Key: key, Disposition: ledger.Unknown, At: at})
}

// runPlain adds a Slow operation that each of the processes ran and answered in turn.
func (h *history) runPlain(processes ...string) {
	op := &operation{Op: testapp.Op{Mode: testapp.Slow, Tenant: "t", Key: "order"}}
	for i, by := range processes {
		id := fmt.Sprint("run", i)
		op.answers = append(op.answers, success("k4", id))
		h.effects = slices.Insert(h.effects, 0, testapp.Effect{ID: id, Tenant: "t", Key: "order", By: by, Start: int64(i)})
	}
	h.operations, h.killed = append(h.operations, op), []string{"killed"}
}

// nest gives the Apply an inner Call, which had these effects, and its response names one.
func (h *history) nest(named string, effects ...string) {
	outer := h.operations[1]
	outer.Inner, outer.answers[0].Inner = testapp.Repeat, named
	for _, id := range effects {
		h.effects = append(h.effects, testapp.Effect{ID: id, Tenant: "t", Key: outer.InnerOp().Key})
	}
	h.operations = withInner(h.operations)
}

func TestChecks(t *testing.T) {
	afterLease := 5 + lease.Microseconds()
	for _, c := range []struct {
		name   string
		check  check
		change func(*history)
		want   string // part of the one finding; empty for none
	}{
		{"two effects", oneEffect, func(h *history) { h.effects = append(h.effects, h.effects[0]) }, "has 2 effects"},
		{"two effects and no acknowledgement", oneEffect, func(h *history) {
			h.effects, h.operations[0].answers = append(h.effects, h.effects[0]), nil
		}, "has 2 effects"},
		{"lost effect", oneEffect, func(h *history) { h.effects = h.effects[1:] }, "was acknowledged"},
		{"another effect than the one named", oneEffect, func(h *history) { h.effects[0].ID = "e9" }, "was acknowledged"},
		{"half an effect", oneEffect, func(h *history) { h.effects[1].Torn = true }, "half an effect"},
		{"effect out of nowhere", oneEffect, func(h *history) { h.operations = h.operations[1:] }, "nobody asked"},
		{"no effect and no acknowledgement", oneEffect, func(h *history) { h.effects, h.operations[0].answers = h.effects[1:], nil }, ""},
		{"inner effect", oneEffect, func(h *history) { h.nest("i1", "i1") }, ""},
		{"two inner effects", oneEffect, func(h *history) { h.nest("i1", "i1", "i2") }, "has 2 effects"},
		{"lost inner effect", oneEffect, func(h *history) { h.nest("i1") }, "was acknowledged"},

		{"plain again after SIGKILL", plainOnce, func(h *history) { h.runPlain("killed", "next") }, ""},
		{"plain twice in a process", plainOnce, func(h *history) { h.runPlain("killed", "killed") }, "ran twice in killed"},
		{"plain again after a shutdown", plainOnce, func(h *history) { h.runPlain("stopped", "killed") }, "after stopped had shut down"},

		{"replay differs", sameBytes, func(h *history) { h.operations[0].answers[2].Body += " " }, `got "e1" and "e1 "`},
		{"another key differs", sameBytes, func(h *history) { h.operations[0].answers[3].Body += " " }, ""},

		{"overlap", noOverlap, func(h *history) { h.effects[0].End = 35 }, "began 5 µs before"},
		{"one inside the other", noOverlap, func(h *history) { h.effects[1].Start = 1 }, "pay began"},
		{"back to back", noOverlap, func(h *history) { h.effects[0].End = 30 }, ""},
		{"another tenant's entity", noOverlap, func(h *history) { h.effects[0].End, h.effects[0].Tenant = 35, "u" }, ""},
		{"Call ends late", noOverlap, func(h *history) { h.effects[0].End = 35; h.declareUnknown("pay", 25) }, ""},
		{"Call begins late", noOverlap, func(h *history) {
			h.declareUnknown("pay", afterLease)
			h.effects[0].Start, h.effects[0].End = afterLease+2, afterLease+3
			h.effects[1].Start, h.effects[1].End = afterLease+1, afterLease+4
		}, ""},
		{"overlap before the UNKNOWN", noOverlap, func(h *history) { h.effects[0].End = 35; h.declareUnknown("pay", 33) }, "began 3 µs before"},
		{"UNKNOWN of an earlier attempt", noOverlap, func(h *history) { h.effects[0].End = 35; h.declareUnknown("pay", 7) }, "began 5 µs before"},
		{"Apply ends late", noOverlap, func(h *history) { h.effects[1].Start = 1; h.declareUnknown("refund", 2) }, "pay began"},

		{"no APPLIED", oneReceipt, func(h *history) { h.receipts = h.receipts[:2] }, "has 0 APPLIED"},
		{"two APPLIED", oneReceipt, func(h *history) { h.receipts = append(h.receipts, h.receipts[2]) }, "has 2 APPLIED"},
		{"APPLIED without an effect", oneReceipt, func(h *history) { h.effects = h.effects[:1] }, "did not happen"},
		{"APPLIED that says why it has no result", oneReceipt, func(h *history) { h.receipts[0].Effect, h.receipts[0].Error = "", "why" }, ""},
		{"APPLIED that does not", oneReceipt, func(h *history) { h.receipts[0].Effect = "" }, "did not happen"},
		{"DEDUP of another action", oneReceipt, func(h *history) { h.receipts[1].DuplicateOf = "r3" }, "not its APPLIED"},
		{"DEDUP of nothing", oneReceipt, func(h *history) { h.receipts[1].DuplicateOf = "" }, "not its APPLIED"},

		{"receipt missed", feedsAreWhole, func(h *history) { h.followers[0].receipts = h.followers[0].receipts[1:] }, "got t/r1 0 times"},
		{"receipt repeated", feedsAreWhole, func(h *history) { h.followers[1].receipts = append(h.followers[1].receipts, name{"t", "r2"}) }, "got t/r2 2 times"},
		{"another tenant's receipt", feedsAreWhole, func(h *history) { h.followers[2].receipts = []name{{"t", "r1"}} }, "not in its feed"},
		{"two orders", feedsAreWhole, func(h *history) { slices.Reverse(h.followers[1].receipts) }, "another order"},
		{"cursor refused", feedsAreWhole, func(h *history) { h.followers[0].refusal = ledger.ErrCursorLost }, "cursor lost"},

		{"client gave up", atRest, func(h *history) { h.operations[0].answers[0].final = true }, "ended with no_answer"},
		{"claim", atRest, func(h *history) { h.remains.Claims++ }, "still claimed"},
		{"hold", atRest, func(h *history) { h.remains.Holds++ }, "hold their lease"},
		{"unknown", atRest, func(h *history) { h.remains.Unknowns++ }, "unsettled"},
		{"transaction", atRest, func(h *history) { h.remains.Transactions++ }, "in a transaction"},
		{"goroutine", atRest, func(h *history) { h.remains.servers[0].after.Goroutines++ }, "began with 9 goroutines and has 10"},
		{"connection in use", atRest, func(h *history) { h.remains.servers[0].after.InUse++ }, "3 connections in use"},
		{"connection outside the pool", atRest, func(h *history) { h.remains.servers[0].connections++ }, "6 connections open"},
	} {
		t.Run(c.name, func(t *testing.T) {
			h := sound()
			if broken := newReport(h, nil, 0).violations; len(broken) > 0 {
				t.Fatalf("the sound history breaks %q", broken)
			}
			c.change(h)
			found := newReport(h, nil, 0).violations[c.check.promise]
			if c.want == "" && len(found) > 0 || c.want != "" && (len(found) != 1 || !strings.Contains(found[0], c.want)) {
				t.Errorf("found %q, want %q", found, c.want)
			}
		})
	}
}

func TestSeedDecidesTheOperations(t *testing.T) {
	modes := func(seed uint64) (all []testapp.Mode) {
		c := defaults()
		c.seed = seed
		for clients := newClients(c, nil); len(all) < 50; {
			op, _, _ := clients.next()
			all = append(all, op.Mode)
		}
		return all
	}
	if first := modes(1); !slices.Equal(first, modes(1)) || slices.Equal(first, modes(2)) {
		t.Errorf("seed 1 gave %v, then %v; seed 2 gave %v", first, modes(1), modes(2))
	}
}
