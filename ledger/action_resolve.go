package ledger

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"

	"github.com/google/uuid"
)

// Resolution is an operator's word on an unknown outcome.
type Resolution struct {
	// Applied says that the effect happened. Otherwise the key is freed.
	Applied bool
	// Result, if any, is what duplicates of an applied action get.
	Result json.RawMessage
	// Reason is required, and is kept on the receipt.
	Reason string
	// AttemptID, when set, is the [ActionRecord.AttemptID] that was looked into.
	// It keeps a word on one attempt from settling a later one.
	AttemptID uuid.UUID
}

// Resolve settles an action whose outcome is unknown, and returns the APPLIED
// or FAILED receipt that says so. For any other action, one that is still in
// flight included, it returns [ErrNotFound]. A plan that was stuck on the
// action goes on.
func (l *Ledger) Resolve(ctx context.Context, tenant, key string, resolution Resolution) (r Receipt, err error) {
	if err := cmp.Or(checkKey(tenant, key), resolution.check()); err != nil {
		return r, err
	}
	records, err := l.Inspect(ctx, tenant, key)
	found, notUnknown := records.Action, fmt.Errorf("%w: action %q has no unknown outcome", ErrNotFound, key)
	if err != nil || found == nil || found.State != StateUnknown {
		return r, cmp.Or(err, notUnknown)
	}
	if id := resolution.AttemptID; id != uuid.Nil && id != found.AttemptID {
		return r, fmt.Errorf("%w: the unknown attempt of action %q is %s, not %s", ErrNotFound, key, found.AttemptID, id)
	}
	// No effect runs here, so the entity is left to whoever has it.
	p, err := l.propose(ctx, Action{Tenant: tenant, Key: key, Name: found.Name}, true)
	if err != nil {
		return r, err
	}
	defer p.end(ctx, &r, &err)
	if _, err := p.expireIntentsInTheWay(ctx); err != nil {
		return r, err
	}
	in, err := p.intend(ctx, Receipt{ID: found.AttemptID})
	if in == nil {
		return r, cmp.Or(err, fmt.Errorf("%w: someone else is settling it", ErrEntityLocked))
	}
	if !in.attempt().Repeat {
		in.undo(ctx)
		return r, notUnknown
	}
	defer in.lease.Stop()

	r = p.receipt(Failed, nil)
	r.EntityKey, r.PlanID, r.Reason = found.EntityKey, found.PlanID, resolution.Reason
	if resolution.Applied {
		r.Disposition, r.OK, r.Result = Applied, true, resolution.Result
	}
	// An operator is told of a failure, where an effect's outcome would be kept in memory.
	if r, err = in.ending(r, uuid.Nil)(context.WithoutCancel(ctx)); err == nil {
		l.resumePlans(ctx, tenant, key)
	}
	return r, err
}

func (r *Resolution) check() error {
	if len(r.Result) > 0 {
		if !r.Applied {
			return invalid("only an applied action has a result")
		}
		if _, err := encodeResult(r.Result); err != nil {
			return invalid("%v", err)
		}
	}
	return requireText("reason", r.Reason, maxNote)
}
