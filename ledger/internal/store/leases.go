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
	Name: "leases_renew", Merged: true,
	SQL: `
	INSERT INTO chiidem_leases (tenant, owner, lease_until)
	SELECT r.tenant, r.owner, statement_timestamp() + held.lease
	FROM unnest($1::text[], $2::bytea[], $3::uuid[], $4::interval[]) AS held (tenant, id, owner, lease)
	JOIN chiidem_requests r ON r.tenant = held.tenant AND r.id = held.id AND r.owner = held.owner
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
	Name: "leases_sweep", Impatient: true, Scan: scanKey,
	SQL: `
	DELETE FROM chiidem_leases
	WHERE lease_until < statement_timestamp() AND (tenant, owner) IN (
		SELECT tenant, owner FROM chiidem_leases WHERE lease_until < statement_timestamp() LIMIT $1::bigint)`,
}
