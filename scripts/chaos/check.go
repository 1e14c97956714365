package main

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

// A check returns the ways in which a history breaks one promise.
type check struct {
	promise string
	run     func(*history) findings
}

var (
	oneEffect  = check{"every acknowledged operation has exactly one effect, and none has two", checkEffects}
	plainOnce  = check{"a plain handler runs again on its server only if its process was killed", checkPlain}
	sameBytes  = check{"every success for one key carries the same bytes", checkBytes}
	noOverlap  = check{"effects on one entity never overlapped", checkOverlap}
	oneReceipt = check{"each applied action has one APPLIED receipt, and each DEDUP points at it", checkReceipts}
	atRest     = check{"nothing stays stuck, and no goroutine or connection has leaked", checkRest}

	checks = []check{oneEffect, plainOnce, sameBytes, noOverlap, oneReceipt, plansFinish, feedsAreWhole, atRest}
)

type findings []string

func (f *findings) add(format string, args ...any) { *f = append(*f, fmt.Sprintf(format, args...)) }

func checkEffects(h *history) (f findings) {
	effects := h.effectsByOperation()
	for _, op := range h.operations {
		own := effects[op.name()]
		delete(effects, op.name())
		if len(own) > 1 {
			if op.Mode != testapp.Slow { // that is for checkPlain to judge
				f.add("%v (%s) has %d effects", op.name(), op.Mode, len(own))
			}
			continue
		}
		if len(own) == 1 && own[0].Torn {
			f.add("%v (%s) has half an effect", op.name(), op.Mode)
		}
		for _, a := range op.answers {
			if a.Code == testapp.OK && (len(own) == 0 || own[0].ID != a.Effect) {
				f.add("%v (%s) was acknowledged with the effect %s, but has %v", op.name(), op.Mode, a.Effect, own)
				break
			}
		}
	}
	for n := range effects {
		f.add("%v has an effect that nobody asked for", n)
	}
	return f
}

// checkPlain finds a response that a live process forgot in an outage, or that
// a graceful restart lost.
func checkPlain(h *history) (f findings) {
	effects := h.effectsByOperation()
	for _, op := range h.operations {
		if op.Mode != testapp.Slow {
			continue
		}
		runs := effects[op.name()]
		slices.SortFunc(runs, byStart)
		for i := 1; i < len(runs); i++ {
			switch by := runs[i-1].By; {
			case by == runs[i].By:
				f.add("%v ran twice in %s", op.name(), by)
			case !slices.Contains(h.killed, by):
				f.add("%v ran again after %s had shut down", op.name(), by)
			}
		}
	}
	return f
}

func byStart(a, b testapp.Effect) int { return cmp.Compare(a.Start, b.Start) }

func checkBytes(h *history) (f findings) {
	effects := h.effectsByOperation()
	for _, op := range h.operations {
		if op.Mode == testapp.Slow && len(effects[op.name()]) > 1 {
			continue // each run has its own response
		}
		first := map[string]string{}
		for _, a := range op.answers {
			if a.Code != testapp.OK {
				continue
			}
			if body, seen := first[a.key]; seen && body != a.Body {
				f.add("%v (%s) got %q and %q", op.name(), op.Mode, body, a.Body)
			}
			first[a.key] = a.Body
		}
	}
	return f
}

// checkOverlap allows one thing: a Call may go on after it has been declared
// UNKNOWN, which is when it lets go of its entity.
func checkOverlap(h *history) (f findings) {
	for entity, effects := range groupBy(h.whileHeld(), func(e testapp.Effect) name { return name{e.Tenant, e.Entity} }) {
		slices.SortFunc(effects, byStart)
		last := effects[0] // to end, of those that have started
		for _, e := range effects[1:] {
			if e.Start < last.End {
				f.add("on %v, %s began %d µs before %s ended", entity, e.Key, last.End-e.Start, last.Key)
			}
			if e.End > last.End {
				last = e
			}
		}
	}
	return f
}

// whileHeld returns the effects on entities, with each Call cut off at its own
// UNKNOWN receipt. That is one written after the effect began or, for a process
// that froze just before, after its first lease could have run out.
func (h *history) whileHeld() (held []testapp.Effect) {
	unknowns := h.receiptsByOperation(ledger.Unknown)
	for _, e := range h.effects {
		for _, r := range unknowns[name{e.Tenant, e.Key}] {
			if isCall := e.Proposed != 0; isCall && r.At >= min(e.Start, e.Proposed+lease.Microseconds()) {
				e.End = min(e.End, r.At)
			}
		}
		if e.Entity != "" && e.Start <= e.End {
			held = append(held, e)
		}
	}
	return held
}

func checkReceipts(h *history) (f findings) {
	effects, applied := h.effectsByOperation(), h.receiptsByOperation(ledger.Applied)
	for _, op := range h.operations {
		if n := op.name(); op.Mode.IsAction() && len(effects[n]) > 0 && len(applied[n]) != 1 {
			f.add("%v (%s) is applied and has %d APPLIED receipts", n, op.Mode, len(applied[n]))
		}
	}
	for _, r := range h.receipts {
		n := name{r.Tenant, r.Key}
		resultLost := r.Effect == "" && r.Error != ""
		if r.Disposition == ledger.Applied && !slices.ContainsFunc(effects[n], func(e testapp.Effect) bool { return e.ID == r.Effect || resultLost }) {
			f.add("%v has an APPLIED receipt for the effect %q, which did not happen", n, r.Effect)
		}
		if r.Disposition == ledger.Dedup && !slices.ContainsFunc(applied[n], func(a receipt) bool { return a.ID == r.DuplicateOf }) {
			f.add("%v has a DEDUP that points at %q, which is not its APPLIED receipt", n, r.DuplicateOf)
		}
	}
	return f
}

func checkRest(h *history) (f findings) {
	for _, op := range h.operations {
		for _, a := range op.answers {
			if a.final && a.Code != testapp.OK {
				f.add("%v (%s) ended with %s: %q", op.name(), op.Mode, a.Code, a.Body)
			}
		}
	}
	return append(f, h.remains.held()...)
}

// ledgerConnections is how many connections an idle ledger keeps from its pool.
const ledgerConnections = 2

func (r remains) held() (f findings) {
	for what, n := range map[string]int{
		"requests are still claimed": r.Claims, "Calls still hold their lease": r.Holds,
		"actions are still unsettled": r.Unknowns, "sessions are still in a transaction": r.Transactions,
		"plans are not done": r.Plans,
	} {
		if n > 0 {
			f.add("%d %s", n, what)
		}
	}
	for i, s := range r.servers {
		if s.after.Goroutines > s.before.Goroutines {
			f.add("server %d began with %d goroutines and has %d:\n%s", i, s.before.Goroutines, s.after.Goroutines, s.after.Stacks)
		}
		if s.after.InUse > ledgerConnections {
			f.add("server %d has %d connections in use", i, s.after.InUse)
		}
		if s.connections > s.after.Open {
			f.add("server %d has %d connections open, and its pool knows of %d", i, s.connections, s.after.Open)
		}
	}
	return f
}
