package ledger

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/canonical"
	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// Claim is the right to run a request. Its lease is renewed until
// [Claim.Save] or [Claim.Release], one of which must follow.
type Claim struct {
	ledger   *Ledger
	tenant   string
	id       requestID
	owner    uuid.UUID
	ttl      time.Duration
	takeover bool
	lease    *lease
}

// maxClaimRaces bounds how often a claim looks again at a record that others
// keep changing.
const maxClaimRaces = 8

// Claim returns either a claim on req, which the caller then runs, or the
// response to replay. It is the layer under the middleware, for building other
// transports. Its errors are [ErrConflict], [ErrInProgress],
// [ErrOutcomeUnknown] for a key that is held, [ErrInvalid] and [ErrUnavailable].
func (l *Ledger) Claim(ctx context.Context, req Request) (*Claim, *Response, error) {
	if err := req.check(); err != nil {
		return nil, nil, err
	}
	req.Route, req.RequestID = storable(req.Route, maxNote), storable(req.RequestID, maxName)
	c := &Claim{
		ledger: l, tenant: req.Tenant, ttl: req.TTL,
		id: newRequestID(req.Tenant, req.Key, req.Scope), owner: newID(),
	}
	asked := time.Now()
	for range maxClaimRaces {
		replay, err := c.try(ctx, &req)
		switch {
		case errors.Is(err, sql.ErrNoRows):
			continue
		case errors.Is(err, pg.ErrLocked):
			l.undoIfInDoubt(err, c.release)
			return nil, nil, ErrInProgress
		case errors.Is(err, ErrConflict), errors.Is(err, ErrInProgress), errors.Is(err, ErrOutcomeUnknown):
			return nil, nil, err
		case err != nil:
			l.undoIfInDoubt(err, c.release)
			return nil, nil, unavailable("claim", err)
		case replay != nil:
			return nil, replay, nil
		}
		about := Event{Kind: EventLease, Tenant: req.Tenant, Key: req.Key}
		_, about.Route = originOf(ctx)
		c.lease = l.keep(asked, about, c.renew)
		if c.takeover {
			about.Outcome, about.Err = "taken_over", errLeaseLost
			l.Report(ctx, about)
		}
		return c, nil, nil
	}
	return nil, nil, ErrInProgress
}

// try takes one look at the record. It returns nil, nil when c has the claim,
// and sql.ErrNoRows when the record changed and needs another look.
func (c *Claim) try(ctx context.Context, req *Request) (*Response, error) {
	l := c.ledger
	found, err := requestsClaim.Do(ctx, l.pool, string(c.id[:]),
		pg.Text(c.tenant), pg.Bytes(c.id[:]), pg.UUID(c.owner),
		pg.Bytes(req.Fingerprint.Raw[:]), pg.Bytes(req.Fingerprint.Canonical[:]),
		pg.Text(req.Key), pg.Text(req.Route), pg.Text(req.RequestID), pg.Interval(req.TTL), pg.Interval(l.lease))
	switch {
	case err != nil:
		return nil, err
	case found.owner == c.owner:
		return nil, nil
	case found.state == "claimed": // by a copy in the same batch
		return nil, sql.ErrNoRows
	case found.state == "expired":
		_, err := l.startDelete(c.tenant, c.id[:], ifExpired).Wait(ctx)
		if err == nil {
			err = sql.ErrNoRows
		}
		return nil, err
	case !req.AnyFingerprint && !req.Fingerprint.Matches(found.fingerprint):
		return nil, ErrConflict
	case found.state == "running":
		return nil, ErrInProgress
	case found.state == "lapsed" && req.Hold:
		return nil, fmt.Errorf("%w: the first attempt's owner died", ErrOutcomeUnknown)
	case found.state == "lapsed":
		return nil, c.takeOver(ctx, found.owner, req.RequestID)
	case found.state == "large":
		return c.fetch(ctx, found.owner)
	}
	return &found.response, nil
}

// Takeover reports whether an earlier owner died while running the request, so
// that some of its work may be done.
func (c *Claim) Takeover() bool { return c.takeover }

// Context returns a child of ctx that ends if another attempt takes the claim.
func (c *Claim) Context(ctx context.Context) (context.Context, context.CancelCauseFunc) {
	return c.lease.guard(ctx)
}

type foundRequest struct {
	owner       uuid.UUID
	state       string
	fingerprint canonical.Fingerprint
	response    Response
}

// Of simultaneous claims the primary key lets one in. Records that can be seen
// are only read, so a replay writes nothing and waits for no lock. A claim that
// is sent twice finds its own owner.
var requestsClaim = &pg.Statement[foundRequest]{
	Name: "requests_claim", Merged: true,
	SQL: `
	WITH asked AS (
		SELECT * FROM unnest($1::text[], $2::bytea[], $3::uuid[], $4::bytea[], $5::bytea[],
			$6::text[], $7::text[], $8::text[], $9::interval[], $10::interval[])
		AS asked (tenant, id, owner, raw_digest, canonical_digest, idempotency_key, route, request_id, ttl, lease)
	), found AS (
		SELECT r.id, r.owner,
			CASE WHEN ` + claimIsLive + ` THEN 'running'
				WHEN r.expires_at <= statement_timestamp() THEN 'expired'
				WHEN r.status IS NULL THEN 'lapsed'
				WHEN r.body IS NULL THEN 'withheld'
				WHEN length(r.body) > 65536 THEN 'large'
				ELSE 'done' END,
			r.raw_digest || r.canonical_digest, r.status, r.header,
			CASE WHEN length(r.body) <= 65536 THEN r.body END
		FROM asked JOIN chiidem_requests r ON r.tenant = asked.tenant AND r.id = asked.id
	), claimed AS (
		INSERT INTO chiidem_requests (tenant, id, owner, raw_digest, canonical_digest,
			idempotency_key, route, request_id, created_at, expires_at, lease_until)
		SELECT tenant, id, owner, raw_digest, canonical_digest, idempotency_key, route, request_id,
			statement_timestamp(), statement_timestamp() + ttl, statement_timestamp() + lease
		FROM asked WHERE id NOT IN (SELECT id FROM found)
		ON CONFLICT DO NOTHING
		RETURNING id, owner
	)
	SELECT * FROM found
	UNION ALL SELECT id, owner, 'claimed', NULL, NULL, NULL, NULL FROM claimed`,
	Scan: func(rows *sql.Rows) (id string, f foundRequest, err error) {
		var digests []byte
		var status sql.NullInt64
		err = rows.Scan(&id, &f.owner, &f.state, &digests, &status, &f.response.Header, &f.response.Body)
		f.response.Status, f.response.Withheld = int(status.Int64), f.state == "withheld"
		copy(f.fingerprint.Canonical[:], digests[copy(f.fingerprint.Raw[:], digests):])
		return id, f, err
	},
}

// fetch reads a response that is too large to ride in a batch of claims.
func (c *Claim) fetch(ctx context.Context, owner uuid.UUID) (*Response, error) {
	found, err := requestsFetch.Do(ctx, c.ledger.pool, string(owner[:]), pg.Text(c.tenant), pg.Bytes(c.id[:]), pg.UUID(owner))
	return &found, err
}

var requestsFetch = &pg.Statement[Response]{
	Name: "requests_fetch", MaxBatch: 4,
	SQL: `
	SELECT owner, status, header, body FROM chiidem_requests
	WHERE tenant = $1::text AND id = $2::bytea AND owner = $3::uuid AND status IS NOT NULL`,
	Scan: func(rows *sql.Rows) (key string, r Response, err error) {
		var owner uuid.UUID
		err = rows.Scan(&owner, &r.Status, &r.Header, &r.Body)
		return string(owner[:]), r, err
	},
}

func (c *Claim) takeOver(ctx context.Context, from uuid.UUID, requestID string) error {
	_, err := requestsTakeOver.Do(ctx, c.ledger.pool, string(c.owner[:]),
		pg.Text(c.tenant), pg.Bytes(c.id[:]), pg.UUID(c.owner), pg.UUID(from), pg.Text(requestID), pg.Interval(c.ledger.lease))
	c.takeover = !errors.Is(err, sql.ErrNoRows)
	return err
}

// Of simultaneous takeovers one finds the dead owner; one that is sent twice
// finds itself.
var requestsTakeOver = &pg.Statement[struct{}]{
	Name: "requests_take_over", Impatient: true,
	SQL: `
	UPDATE chiidem_requests r
	SET owner = $3::uuid, request_id = $5::text, lease_until = statement_timestamp() + $6::interval
	WHERE tenant = $1::text AND id = $2::bytea AND status IS NULL
		AND (owner = $3::uuid OR owner = $4::uuid AND NOT ` + claimIsLive + `)
	RETURNING owner`,
	Scan: scanOwner,
}

func (c *Claim) renew(ctx context.Context) error {
	_, err := leasesRenew.Do(ctx, c.ledger.pool, string(c.owner[:]),
		pg.Text(c.tenant), pg.Bytes(c.id[:]), pg.UUID(c.owner), pg.Interval(c.ledger.lease))
	return asOwner("renew claim", err)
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
