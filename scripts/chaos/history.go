package main

import (
	"context"
	"errors"
	"slices"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

// history is all that the checker knows of a run.
type history struct {
	operations []*operation
	effects    []testapp.Effect
	receipts   []receipt
	plans      []plan
	followers  []*follower
	remains    remains
	// killed has the names of the processes that got SIGKILL.
	killed []string
	// mishaps counts what the servers' callbacks did wrong on purpose.
	mishaps tally
}

// operation is one thing that a client wanted done, and all that it was told.
type operation struct {
	testapp.Op
	answers []answer
	// home is the server that gets every attempt at a Slow operation. Across
	// servers, a plain handler may run again whenever its lease runs out.
	home int
	// nested marks an inner action, which no client sent.
	nested bool
}

// withInner adds each inner action, as an operation that was acknowledged with its outer one,
// and each step of a plan.
func withInner(outer []*operation) []*operation {
	all := slices.Clone(outer)
	for _, op := range outer {
		for _, step := range op.Steps() {
			all = append(all, &operation{Op: step, nested: true})
		}
		if op.Inner == "" {
			continue
		}
		inner := &operation{Op: op.InnerOp(), nested: true}
		for _, a := range op.answers {
			if a.Code == testapp.OK {
				inner.answers = append(inner.answers, answer{Answer: testapp.Answer{Code: a.Code, Effect: a.Inner}})
			}
		}
		all = append(all, inner)
	}
	return all
}

type answer struct {
	testapp.Answer
	key   string // the Idempotency-Key
	final bool   // the client did not try again
}

type receipt struct {
	ID, Tenant, Key string
	Disposition     ledger.Disposition
	DuplicateOf     string
	// Effect is the ID in its result.
	Effect string
	Error  string
	// At is in Unix microseconds.
	At int64
}

// name identifies an operation, or an entity.
type name struct{ tenant, key string }

func (n name) String() string { return n.tenant + "/" + n.key }

func (op *operation) name() name { return name{op.Tenant, op.Key} }

// load reads the tables directly, so that the library is no witness for itself.
func (h *history) load(ctx context.Context, cl *cluster) (err error) {
	h.mishaps = tally{}
	for _, s := range cl.servers {
		h.killed = append(h.killed, s.killed...)
		for _, process := range s.started {
			for mishap, n := range process.Mishaps() {
				h.mishaps[mishap] += n
			}
		}
	}
	if cl.executes {
		if err := cl.admin.SelectContext(ctx, &h.plans, `
			SELECT tenant, id, state, coalesce(reason, '') AS reason, payloads IS NOT NULL AS haspayloads FROM chiidem_plans`); err != nil {
			return err
		}
	}
	h.effects, err = testapp.Effects(ctx, cl.admin, cl.provider)
	return errors.Join(err, cl.admin.SelectContext(ctx, &h.receipts, `
		SELECT id, tenant, idempotency_key AS key, disposition, coalesce(duplicate_of::text, '') AS duplicateof,
			coalesce(result #>> '{}', '') AS effect, coalesce(error, '') AS error,
			(extract(epoch FROM at) * 1000000)::bigint AS at
		FROM chiidem_receipts`))
}

func groupBy[T any](all []T, nameOf func(T) name) map[name][]T {
	groups := map[name][]T{}
	for _, one := range all {
		groups[nameOf(one)] = append(groups[nameOf(one)], one)
	}
	return groups
}

func (h *history) effectsByOperation() map[name][]testapp.Effect {
	return groupBy(h.effects, func(e testapp.Effect) name { return name{e.Tenant, e.Key} })
}

func (h *history) receiptsByOperation(disposition ledger.Disposition) map[name][]receipt {
	groups := map[name][]receipt{}
	for _, r := range h.receipts {
		if n := (name{r.Tenant, r.Key}); r.Disposition == disposition {
			groups[n] = append(groups[n], r)
		}
	}
	return groups
}
