package ledger

import (
	"context"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// Release ends the claim without a response, so that a retry runs. It does
// nothing to a response that was saved. If ctx ends first, or the database is
// down, it goes on in the background.
func (c *Claim) Release(ctx context.Context) {
	c.lease.ending()
	defer c.lease.stop()
	c.ledger.undoNow(ctx, c.release)
}

func (c *Claim) release(ctx context.Context) (err error) {
	pool, tenant, id, owner := c.ledger.pool, pg.Text(c.tenant), pg.Bytes(c.id[:]), pg.UUID(c.owner)
	if c.takeover {
		_, err = requestsDisown.Do(ctx, pool, c.jobKey(), tenant, id, owner, pg.UUID(newID()))
	} else {
		_, err = requestsRelease.Do(ctx, pool, c.jobKey(), tenant, id, owner)
	}
	return unavailable("release", err)
}

// A stale owner deletes nothing, and nor does one whose commit did go through.
var requestsRelease = &pg.Statement[struct{}]{
	Name: "requests_release", Merged: true,
	SQL: `
	DELETE FROM chiidem_requests r
	USING unnest($1::text[], $2::bytea[], $3::uuid[]) AS held (tenant, id, owner)
	WHERE r.tenant = held.tenant AND r.id = held.id AND r.owner = held.owner AND r.status IS NULL
	RETURNING r.id || uuid_send(r.owner)`,
	Scan: scanKey,
}

// A failed takeover leaves the record lapsed, as it found it, so that the next
// run too learns that the first may have acted.
var requestsDisown = &pg.Statement[struct{}]{
	Name: "requests_disown",
	SQL: `
	UPDATE chiidem_requests SET owner = $4::uuid, lease_until = created_at
	WHERE tenant = $1::text AND id = $2::bytea AND owner = $3::uuid AND status IS NULL
	RETURNING id || uuid_send($3::uuid)`,
	Scan: scanKey,
}
