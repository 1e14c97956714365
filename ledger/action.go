package ledger

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/canonical"
	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// Action is a side effect that must happen once. Its texts are UTF-8 without
// NUL, of at most 255 characters.
type Action struct {
	// Tenant and Key, both required, identify the action for good. Derive Key
	// from what the effect is, such as "refund:SO-10884", not from the attempt.
	Tenant, Key string
	// EntityKey, when set, names what the action changes. A tenant's actions on
	// one entity run one at a time.
	EntityKey string
	// Name says what kind of action this is, such as "refund".
	Name string
	// Payload is compared with a duplicate's. Only its digests are kept.
	Payload json.RawMessage
	// Strict makes a duplicate whose name, entity or payload differs a CONFLICT.
	Strict bool
}

func (a *Action) check() error {
	return cmp.Or(
		checkTenant(a.Tenant),
		requireText("action key", a.Key, maxName),
		checkText("entity key", a.EntityKey, maxName),
		checkText("action name", a.Name, maxName),
	)
}

// fingerprint has a raw digest too, so that identical bytes match whatever a
// later release does to the canonical form.
func (a *Action) fingerprint() canonical.Fingerprint {
	f := canonical.Fingerprint{Raw: digest(a.Name, a.EntityKey, string(a.Payload))}
	f.Canonical = f.Raw
	if len(a.Payload) > 0 {
		if form, err := canonical.JSON(a.Payload); err == nil {
			f.Canonical = digest(a.Name, a.EntityKey, string(form))
		}
	}
	return f
}

// proposal is one Apply or Call of an action.
type proposal struct {
	Action
	ledger      *Ledger
	id          uuid.UUID // of the receipt that disposes of it
	fingerprint canonical.Fingerprint
	mismatch    bool // with the unknown attempt that it settles
	planID      string
	requestID   string
	route       string

	actionLock lock
	entityLock lock // zero without an entity
	joined     *level
	outer      *flight
	rushing    bool
	waiting    bool // counted in Ledger.waiters
	held       bool // an earlier attempt's unknown outcome stands in the way
}

func (l *Ledger) propose(ctx context.Context, a Action) (*proposal, error) {
	if err := a.check(); err != nil {
		return nil, err
	}
	p := &proposal{
		Action: a, ledger: l, id: newID(), fingerprint: a.fingerprint(), planID: planOf(ctx),
		actionLock: l.lockFor("action", a.Tenant, a.Key), joined: l.txnOf(ctx), outer: flightOf(ctx),
	}
	p.requestID, p.route = originOf(ctx)
	if a.EntityKey != "" {
		p.entityLock = l.lockFor("entity", a.Tenant, a.EntityKey)
	}
	if p.outer.has(func(f *flight) bool { return f.action == p.actionLock }) {
		return nil, p.wrap(fmt.Errorf("%w: its own effect proposed it again", ErrEntityLocked))
	}
	return p, nil
}

func (p *proposal) wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("action %q: %w", p.Key, err)
}

// receipt returns the proposal's receipt, not yet written.
func (p *proposal) receipt(d Disposition, cause error) Receipt {
	r := Receipt{
		ID: p.id, Tenant: p.Tenant, Key: p.Key, EntityKey: p.EntityKey, Action: p.Name,
		Disposition: d, OK: d == Applied || d == Dedup, PlanID: p.planID, RequestID: p.requestID,
	}
	if cause != nil {
		r.Error = storable(cause.Error(), maxNote)
	}
	return r
}

// actionColumns, actionValues and actionArgs describe a new row of
// chiidem_actions. A statement's own parameters follow from $10.
const (
	actionColumns = `tenant, idempotency_key, owner, raw_digest, canonical_digest,
		action, entity_key, plan_id, request_id, started_at, attempts`
	actionValues = `$1::text, $2::text, $3::uuid, $4::bytea, $5::bytea,
		$6::text, $7::text, $8::text, $9::text, statement_timestamp(), 1`
)

func (p *proposal) actionArgs(owner uuid.UUID, more ...pg.Value) []pg.Value {
	return append([]pg.Value{
		pg.Text(p.Tenant), pg.Text(p.Key), pg.UUID(owner),
		pg.Bytes(p.fingerprint.Raw[:]), pg.Bytes(p.fingerprint.Canonical[:]),
		pg.Text(p.Name), pg.TextOrNull(p.EntityKey), pg.TextOrNull(p.planID), pg.TextOrNull(p.requestID),
	}, more...)
}
