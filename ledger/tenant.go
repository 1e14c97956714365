package ledger

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

// Tenants lists the tenants that have a request, an action, a receipt or a plan,
// in the order of their bytes. An error ends the list.
func (l *Ledger) Tenants(ctx context.Context) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		s, version, err := l.tenantStore(ctx)
		for after, more := "", true; more && err == nil; {
			var tenants []string
			tenants, more, err = s.Tenants(ctx, version, after)
			err = unavailable("list tenants", err)
			for _, after = range tenants {
				if !yield(after, nil) {
					return
				}
			}
		}
		if err != nil {
			yield("", err)
		}
	}
}

// HasTenant reports whether [Ledger.Tenants] would list tenant.
func (l *Ledger) HasTenant(ctx context.Context, tenant string) (bool, error) {
	if err := checkTenant(tenant); err != nil {
		return false, err
	}
	s, version, err := l.tenantStore(ctx)
	if err != nil {
		return false, err
	}
	has, err := s.HasRecords(ctx, version, tenant)
	return has, unavailable("look for the tenant", err)
}

// Removal chooses what [Ledger.RemoveTenant] deletes.
type Removal struct {
	Tenant string
	// DryRun only counts.
	DryRun bool
}

// maxRemovalPasses ends the removal of a tenant that has not left after all.
const maxRemovalPasses = 4

// RemoveTenant deletes all of a tenant that has left, and returns the number of
// its requests, actions, receipts and plans. Every one of its actions can then be
// applied again, so stop its traffic first.
func (l *Ledger) RemoveTenant(ctx context.Context, r Removal) (removed int, err error) {
	if err := checkTenant(r.Tenant); err != nil {
		return 0, err
	}
	er, err := l.newEraser(ctx, "remove a tenant", "removed", r.DryRun)
	if err != nil {
		return 0, err
	}
	// Work that was under way may write behind a pass, so only an empty one ends it.
	for range maxRemovalPasses {
		records, rows, err := er.removeRows(ctx, r.Tenant)
		if removed += records; err != nil || r.DryRun {
			return removed, er.explain(err)
		}
		if rows == 0 {
			return removed, er.explain(er.unname(ctx, r.Tenant))
		}
	}
	return removed, fmt.Errorf("tenant %q keeps getting new records: stop its traffic, and remove it again", r.Tenant)
}

func (er *eraser) removeRows(ctx context.Context, tenant string) (records, rows int, err error) {
	for _, table := range store.TenantTables(er.ledger.version.Load()) {
		for after, n := "", 1; n > 0; rows += n {
			if n, after, err = er.store.Remove(ctx, table, tenant, after, er.dryRun); err != nil {
				return records, rows, err
			}
			if table.Records {
				records += n
				er.report(ctx, tenant, table.Name, n)
			}
		}
	}
	return records, rows, nil
}

func (er *eraser) unname(ctx context.Context, tenant string) (err error) {
	for start, more := int64(0), true; more; {
		start, more, err = er.store.Unname(ctx, tenant, start)
	}
	return err
}

// tenantStore is for what works on every schema, with the tables that it has.
func (l *Ledger) tenantStore(ctx context.Context) (s store.Bulk, version int64, err error) {
	if s, err = l.bulk(ctx, plansSchema, "listing tenants"); errors.Is(err, ErrNotMigrated) {
		err = nil
	}
	return s, l.version.Load(), err
}
