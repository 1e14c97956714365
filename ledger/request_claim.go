package ledger

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/chiidem/idempotency/ledger/internal/lease"
	"github.com/chiidem/idempotency/ledger/internal/pg"
	"github.com/chiidem/idempotency/ledger/internal/store"
)

// Claim is the right to run a request. Its lease is renewed until
// [Claim.Save] or [Claim.Release], one of which must follow.
type Claim struct {
	ledger   *Ledger
	row      store.Claim
	ttl      time.Duration
	takeover bool
	*granted // a pointer, so that Claim stays comparable
}

// granted is what a claim has once the database has granted it.
type granted struct {
	lease *lease.Lease
	end   func() // stops the lease; the one way in which a claim is given up
}

// maxClaimRaces bounds how often a claim looks again at a record that others
// keep changing.
const maxClaimRaces = 8

// Claim returns either a claim on req, which the caller then runs, or the
// response to replay. It is the layer under the middleware, for building other
// transports. Its errors are [ErrConflict], [ErrInProgress],
// [ErrOutcomeUnknown] for a key that is held, [ErrSealed], [ErrInvalid] and
// [ErrUnavailable]. The last comes together with ErrInProgress when the key may
// well be taken, so that running the request unprotected would run it twice.
func (l *Ledger) Claim(ctx context.Context, req Request) (claim *Claim, replay *Response, err error) {
	if err := req.check(); err != nil {
		return nil, nil, err
	}
	about := Event{Kind: EventLease, Tenant: req.Tenant, Key: req.Key}
	_, about.Route = originOf(ctx)
	done, err := l.work.begin(claimWork, nil)
	if err != nil {
		return nil, nil, fmt.Errorf("%w: %w", err, ErrInProgress)
	}
	defer func() {
		if claim == nil {
			done()
		}
	}()

	c, record := l.newClaim(&req)
	asked, taken := time.Now(), false
	for range maxClaimRaces {
		found, met, err := c.find(ctx, record)
		state := l.stateOf(found)
		taken = taken || met && err != nil || state != "" && state != store.Expired
		switch {
		case err != nil:
		case found.Owner == c.row.Owner:
			return c.keep(ctx, asked, about, done), nil, nil
		case state == store.Expired:
			_, err = store.DeleteRequest(l.pool, &c.row, store.IfExpired)(ctx)
		case !req.AnyFingerprint && !req.Fingerprint.Matches(found.Fingerprint):
			return nil, nil, ErrConflict
		case state == store.Running:
			return nil, nil, ErrInProgress
		case state == store.Lapsed && req.Hold:
			return nil, nil, fmt.Errorf("%w: the first attempt's owner died", ErrOutcomeUnknown)
		case state == store.Lapsed:
			err = l.store.TakeOver(ctx, &c.row, found.Owner, record)
			if c.takeover = !errors.Is(err, sql.ErrNoRows); err == nil {
				return c.keep(ctx, asked, about, done), nil, nil
			}
		default:
			stored := found.Response
			if state == store.Large {
				stored, err = l.store.FetchResponse(ctx, &c.row, found)
			}
			if err == nil {
				replay, err = c.open(&stored)
				return nil, replay, err
			}
		}
		if orNoRow(err) != nil { // otherwise the record has changed, and needs another look
			return nil, nil, c.giveUp(err, taken)
		}
	}
	return nil, nil, ErrInProgress
}

func (l *Ledger) newClaim(req *Request) (*Claim, *store.NewRequest) {
	row := store.Claim{Tenant: req.Tenant, ID: requestID(req.Tenant, req.Key, req.Scope), Owner: newID()}
	return &Claim{ledger: l, row: row, ttl: req.TTL}, &store.NewRequest{
		Key: req.Key, Route: storable(req.Route, maxNote), RequestID: storable(req.RequestID, maxName),
		Fingerprint: req.Fingerprint, TTL: req.TTL, Lease: l.lease,
	}
}

// find returns the request's record, which it writes as a claim if there is
// none. met says that a record was in the way of that. In a storm of retries find
// guesses that there is one, and reads first.
func (c *Claim) find(ctx context.Context, record *store.NewRequest) (found *store.Request, met bool, err error) {
	l := c.ledger
	defer func() { l.guesses.retry.note(err == nil && found.Owner != c.row.Owner) }()
	if l.guesses.retry.holds() {
		if found, err = l.store.FindRequest(ctx, &c.row); !errors.Is(err, sql.ErrNoRows) {
			return found, false, err
		}
	}
	owner, claimErr := l.store.ClaimRequest(ctx, &c.row, record)
	if owner == c.row.Owner || orNoRow(claimErr) != nil {
		return &store.Request{Owner: owner}, false, claimErr
	}
	if found, err = l.store.FindRequest(ctx, &c.row); orNoRow(err) != nil && !pg.InDoubt(err) {
		l.undoIfInDoubt(claimErr, c.release) // the record may be this very claim, sent twice
	}
	return found, true, err
}

// stateOf is the state of found, which may be nil, by all that this process knows.
func (l *Ledger) stateOf(found *store.Request) store.RequestState {
	if found == nil {
		return ""
	}
	if (found.State == store.Lapsed || found.State == store.Expired) && found.Response.Status == 0 && l.mayBeAlive(found.Owner) {
		return store.Running
	}
	return found.State
}

// keep starts the lease of a claim that the database has granted.
func (c *Claim) keep(ctx context.Context, asked time.Time, about Event, done func()) *Claim {
	l := c.ledger
	c.granted = new(granted)
	c.lease = l.keep(lease.Terms{Owner: c.row.Owner, Subject: string(c.row.ID[:]), Asked: asked}, about,
		func(ctx context.Context) error { return l.store.RenewClaim(ctx, &c.row, l.lease) })
	c.end = sync.OnceFunc(func() {
		c.lease.Stop()
		done()
	})
	if c.takeover {
		about.Outcome, about.Err = "taken_over", errLeaseLost
		l.Report(ctx, about)
	}
	return c
}

// giveUp explains a statement that failed. taken says that a record was seen.
func (c *Claim) giveUp(err error, taken bool) error {
	c.ledger.undoIfInDoubt(err, c.release)
	if errors.Is(err, pg.ErrLocked) {
		return ErrInProgress
	}
	if taken || errors.Is(err, pg.ErrClosed) || c.ledger.leases.Keeps(string(c.row.ID[:])) {
		err = fmt.Errorf("%w: %w", ErrInProgress, err)
	}
	return unavailable("claim", err)
}

// Takeover reports whether an earlier owner died while running the request, so
// that some of its work may be done.
func (c *Claim) Takeover() bool { return c.takeover }

// Context returns a child of ctx that ends if another attempt takes the claim.
// Its cause is then [ErrInProgress].
func (c *Claim) Context(ctx context.Context) (context.Context, context.CancelCauseFunc) {
	return c.lease.Guard(ctx, errClaimLost)
}
