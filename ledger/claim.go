package ledger

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/google/uuid"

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
	seen     bool // another attempt has a record
	lease    *lease
}

// maxClaimRaces bounds how often a claim looks again at a record that others
// keep changing.
const maxClaimRaces = 8

// Claim returns either a claim on req, which the caller then runs, or the
// response to replay. It is the layer under the middleware, for building other
// transports. Its errors are [ErrConflict], [ErrInProgress],
// [ErrOutcomeUnknown] for a key that is held, [ErrInvalid] and [ErrUnavailable].
// The last comes together with ErrInProgress when the key may well be taken, so
// that running the request unprotected would run it twice.
func (l *Ledger) Claim(ctx context.Context, req Request) (*Claim, *Response, error) {
	if err := req.check(); err != nil {
		return nil, nil, err
	}
	req.Route, req.RequestID = storable(req.Route, maxNote), storable(req.RequestID, maxName)
	c := &Claim{
		ledger: l, tenant: req.Tenant, ttl: req.TTL,
		id: newRequestID(req.Tenant, req.Key, req.Scope), owner: newID(),
	}
	about := Event{Kind: EventLease, Tenant: req.Tenant, Key: req.Key}
	_, about.Route = originOf(ctx)
	done, err := l.work.begin(claimWork, nil)
	if err != nil {
		return nil, nil, fmt.Errorf("%w: %w", err, ErrInProgress)
	}
	defer func() {
		if c.lease == nil {
			done()
		}
	}()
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
			if c.seen || l.keeps(c.id) {
				err = fmt.Errorf("%w: %w", ErrInProgress, err)
			}
			return nil, nil, unavailable("claim", err)
		case replay != nil:
			return nil, replay, nil
		}
		c.lease = l.keep(asked, &lease{about: about, owner: c.owner, request: c.id, renew: c.renew, ended: done})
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
	found, err := c.find(ctx, req)
	state := ""
	if err == nil {
		if state = found.state; (state == "lapsed" || state == "expired") && found.response.Status == 0 && l.mayBeAlive(found.owner) {
			state = "running"
		}
		c.seen = state != "expired"
	}
	switch {
	case err != nil:
		return nil, err
	case found.owner == c.owner:
		return nil, nil
	case state == "claimed": // by a copy in the same batch
		return nil, sql.ErrNoRows
	case state == "expired":
		_, err := l.startDelete(c.tenant, c.id[:], ifExpired).Wait(ctx)
		if err == nil {
			err = sql.ErrNoRows
		}
		return nil, err
	case !req.AnyFingerprint && !req.Fingerprint.Matches(found.fingerprint):
		return nil, ErrConflict
	case state == "running":
		return nil, ErrInProgress
	case state == "lapsed" && req.Hold:
		return nil, fmt.Errorf("%w: the first attempt's owner died", ErrOutcomeUnknown)
	case state == "lapsed":
		return nil, c.takeOver(ctx, found.owner, req.RequestID)
	case state == "large":
		return c.fetch(ctx, found.owner)
	}
	response := found.response
	return &response, nil
}

// Takeover reports whether an earlier owner died while running the request, so
// that some of its work may be done.
func (c *Claim) Takeover() bool { return c.takeover }

// Context returns a child of ctx that ends if another attempt takes the claim.
// Its cause is then [ErrInProgress].
func (c *Claim) Context(ctx context.Context) (context.Context, context.CancelCauseFunc) {
	return c.lease.guard(ctx, errClaimLost)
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
