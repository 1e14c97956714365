package store

import (
	"context"
	"time"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// RenewClaim extends c's lease.
func (s Store) RenewClaim(ctx context.Context, c *Claim, lease time.Duration) error {
	return s.do(ctx, leasesRenew, string(c.Owner[:]), c.args(pg.Interval(lease))...)
}

// A renewal that crosses a takeover renews an owner that the record no longer
// names, which holds nothing.
var leasesRenew = &pg.Statement[struct{}]{
	Name: "leases_renew", Params: claimParams + ", lease interval",
	SQL: `
	INSERT INTO chiidem_leases (tenant, owner, lease_until)
	SELECT r.tenant, r.owner, statement_timestamp() + @lease FROM chiidem_requests r {, jobs}
	WHERE r.tenant = @tenant AND r.id = @id AND r.owner = @owner
	ON CONFLICT (tenant, owner) DO UPDATE SET lease_until = excluded.lease_until
	RETURNING owner`,
	Scan: scanOwner,
}

// SweepLeases deletes up to limit renewals that have run out. It returns no row.
func (s Store) SweepLeases(ctx context.Context, limit int) error {
	return s.do(ctx, leasesSweep, "", pg.Int(int64(limit)))
}

// The second test of lease_until spares a lease that is renewed meanwhile.
var leasesSweep = &pg.Statement[struct{}]{
	Name: "leases_sweep", Params: "limit bigint", Impatient: true, Scan: scanKey,
	SQL: `
	DELETE FROM chiidem_leases
	WHERE lease_until < statement_timestamp() AND (tenant, owner) IN (
		SELECT tenant, owner FROM chiidem_leases WHERE lease_until < statement_timestamp() LIMIT @limit)`,
}
