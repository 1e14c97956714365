package ledger

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

// Erasure chooses what [Ledger.Erase] blanks.
type Erasure struct {
	// Tenant is required. Key or EntityKey narrows it; with neither, all of the
	// tenant's receipts are erased.
	Tenant, Key, EntityKey string
	// Reason is required, and is kept on each receipt.
	Reason string
	// DryRun only counts.
	DryRun bool
}

// Erase blanks the result, error and reason of receipts, and returns how many it
// erased. Their actions stay applied, and duplicates get no result. A stuck plan
// with such an action loses all its payloads, and can then only be cancelled.
//
// Like [Ledger.Prune] and [Ledger.RemoveTenant], it needs a right that the
// application's role should lack: EXECUTE on the function chiidem_may_erase. All
// three commit in small batches and report each as an [EventErase]. After an error,
// call again.
func (l *Ledger) Erase(ctx context.Context, e Erasure) (int, error) {
	err := cmp.Or(checkTenant(e.Tenant), checkText("key", e.Key, maxName), checkText("entity_key", e.EntityKey, maxName),
		requireText("reason", e.Reason, maxNote))
	if err == nil && e.Key != "" && e.EntityKey != "" {
		err = invalid("give a key or an entity, not both")
	}
	if err != nil {
		return 0, err
	}
	er, err := l.newEraser(ctx, "erase", "erased", e.DryRun)
	if err != nil {
		return 0, err
	}
	f := store.Filter{Tenant: e.Tenant, Key: e.Key, EntityKey: e.EntityKey}
	if err := er.erasePlans(ctx, f); err != nil {
		return 0, er.explain(err)
	}
	erased, err := er.eachStep(ctx, f, er.store.Unerased, func(ids []uuid.UUID) (int, error) {
		return er.store.Erase(ctx, e.Tenant, ids, e.Reason)
	})
	return erased, er.explain(err)
}

// Pruning chooses what [Ledger.Prune] deletes.
type Pruning struct {
	// Either Tenant or AllTenants is required.
	Tenant     string
	AllTenants bool
	// Before is required, and must be in the past.
	Before time.Time
	// DryRun only counts.
	DryRun bool
}

// Prune deletes old DEDUP and FAILED receipts, and returns how many. Those with a
// Reason stay, since they tell what became of an unknown outcome. Duplicates are
// stopped as before. A follower that had yet to read one gets [ErrPruned].
func (l *Ledger) Prune(ctx context.Context, p Pruning) (pruned int, err error) {
	switch {
	case p.Before.IsZero() || p.Before.After(time.Now()):
		err = invalid("before must be a time in the past")
	case p.AllTenants && p.Tenant != "":
		err = invalid("Tenant cannot go with AllTenants")
	case !p.AllTenants:
		err = checkTenant(p.Tenant)
	}
	if err = cmp.Or(err, checkTime("before", p.Before)); err != nil {
		return 0, err
	}
	er, err := l.newEraser(ctx, "prune", "pruned", p.DryRun)
	if err != nil {
		return 0, err
	}
	if !p.AllTenants {
		return er.prune(ctx, p.Tenant, p.Before)
	}
	for tenant, err := range l.Tenants(ctx) {
		n := 0
		if err == nil {
			n, err = er.prune(ctx, tenant, p.Before)
		}
		if pruned += n; err != nil {
			return pruned, err
		}
	}
	return pruned, nil
}

// eraser is one run of Erase, Prune or RemoveTenant.
type eraser struct {
	ledger         *Ledger
	store          store.Bulk
	doing, outcome string
	dryRun         bool
}

// newEraser tests the right first, so that a role without it changes nothing.
func (l *Ledger) newEraser(ctx context.Context, doing, outcome string, dryRun bool) (er *eraser, err error) {
	er = &eraser{ledger: l, doing: doing, outcome: outcome, dryRun: dryRun}
	if er.store, err = l.bulk(ctx, feedSchema, doing); err != nil {
		return nil, err
	}
	if dryRun {
		er.outcome = "counted"
		return er, nil
	}
	return er, er.explain(er.store.MayErase(ctx))
}

// explain does not call a missing right an outage: trying again would not help.
func (er *eraser) explain(err error) error {
	if store.Denied(err) {
		return fmt.Errorf("%s needs the operator's grants, which this role lacks: %w", er.doing, err)
	}
	return unavailable(er.doing, err)
}

func (er *eraser) report(ctx context.Context, tenant, table string, rows int) {
	if rows > 0 {
		er.ledger.Report(ctx, Event{Kind: EventErase, Outcome: er.outcome, Name: table, Tenant: tenant, Count: rows})
	}
}

// eachStep hands the receipts that next finds in f to change, and adds up what it did.
func (er *eraser) eachStep(ctx context.Context, f store.Filter,
	next func(context.Context, *store.Filter) ([]uuid.UUID, bool, error), change func([]uuid.UUID) (int, error),
) (total int, err error) {
	for more := true; more && err == nil; {
		var ids []uuid.UUID
		ids, more, err = next(ctx, &f)
		n := len(ids)
		if n > 0 && !er.dryRun {
			n, err = change(ids)
		}
		total += n
		er.report(ctx, f.Tenant, "chiidem_receipts", n)
	}
	return total, err
}

func (er *eraser) erasePlans(ctx context.Context, f store.Filter) error {
	for after := ""; ; {
		ids, last, err := er.store.StuckWithPayloads(ctx, f, after)
		n := len(ids)
		if n > 0 && !er.dryRun {
			n, err = er.store.ErasePlans(ctx, f.Tenant, ids)
		}
		er.report(ctx, f.Tenant, "chiidem_plans", n)
		if after = last; err != nil || last == "" {
			return err
		}
	}
}

// prune gives the tenant's receipts their places before it deletes one, so that
// each leaves a gap for a follower to find.
func (er *eraser) prune(ctx context.Context, tenant string, before time.Time) (pruned int, err error) {
	unplaced := true
	change := func(ids []uuid.UUID) (_ int, err error) {
		for unplaced {
			if unplaced, err = er.store.Extend(ctx, tenant); err != nil {
				return 0, err
			}
		}
		return er.store.Prune(ctx, tenant, ids)
	}
	for _, d := range []Disposition{Dedup, Failed} {
		n, err := er.eachStep(ctx, store.Filter{Tenant: tenant, Disposition: string(d), Until: before}, er.store.Prunable, change)
		if pruned += n; err != nil {
			return pruned, er.explain(err)
		}
	}
	return pruned, nil
}
