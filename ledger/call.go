package ledger

import (
	"context"
	"errors"
	"fmt"

	"github.com/google/uuid"
)

// Attempt is what a [Ledger.Call] effect can tell the other side.
type Attempt struct {
	// Key is a UUID that is the same for every attempt at one tenant's action,
	// in every process and release. Send it as the other side's idempotency key.
	Key string
	// Repeat says that an earlier attempt may have got through.
	Repeat bool
}

// CallOption says how a [Ledger.Call] may settle an unknown outcome that an
// earlier attempt left.
type CallOption func(*callConfig) error

type callConfig struct {
	reconcile  func(context.Context, Attempt) (any, bool, error)
	safeRepeat bool
}

// WithReconcile has a Call ask the other side about the earlier attempt. If it
// was applied, result goes on the APPLIED receipt; if not, it gets a FAILED
// receipt and the effect runs. An error leaves the outcome unknown. Answer "not
// applied" only when the earlier attempt can no longer arrive.
func WithReconcile(reconcile func(context.Context, Attempt) (result any, applied bool, err error)) CallOption {
	return func(c *callConfig) error {
		if reconcile == nil {
			return invalid("WithReconcile needs a function")
		}
		c.reconcile = reconcile
		return nil
	}
}

// WithSafeRepeat declares that the other side dedups on [Attempt.Key], so the
// effect can simply run again. [WithReconcile], if also given, is asked first.
func WithSafeRepeat() CallOption {
	return func(c *callConfig) error {
		c.safeRepeat = true
		return nil
	}
}

func newCallConfig(effect func(context.Context, Attempt) (any, error), options []CallOption) (c callConfig, err error) {
	if effect == nil {
		return c, invalid("Call needs an effect")
	}
	for i, option := range options {
		if option == nil {
			return c, invalid("option %d is nil", i+1)
		}
		if err := option(&c); err != nil {
			return c, err
		}
	}
	return c, nil
}

// Call runs effect, a change outside the database, at most once for the
// action's key. The intent is committed first, and never joins a transaction.
//
// When effect returns nil the receipt is APPLIED, even if ctx has ended or the
// result cannot be kept. An error wrapped in [NotApplied] is FAILED and frees
// the key. Any other error, a panic or a dead owner is UNKNOWN: this Call and
// later ones return [ErrOutcomeUnknown] until [WithReconcile], [WithSafeRepeat]
// or [Ledger.Resolve] settles it. Duplicates are as for [Ledger.Apply].
//
// The entity is held by a lease. Losing it ends effect's context, but a frozen
// process can still finish late; what it then reports is recorded.
func (l *Ledger) Call(ctx context.Context, a Action, effect func(context.Context, Attempt) (any, error), options ...CallOption) (Receipt, error) {
	config, err := newCallConfig(effect, options)
	if err != nil {
		return Receipt{}, err
	}
	if l.onlyConnection(ctx) != nil {
		return Receipt{}, errors.New("a Call commits its intent on a connection of its own, " +
			"but the transaction around it holds the pool's only one: raise SetMaxOpenConns to 2 or more")
	}
	p, err := l.propose(ctx, a)
	if err != nil {
		return Receipt{}, err
	}
	c := &call{proposal: p, callConfig: config, effect: effect}
	return p.dispose(ctx, c.reconcile != nil || c.safeRepeat, Unknown, func(doubt *Receipt) (Receipt, error) {
		if doubt != nil {
			return c.settle(ctx, doubt)
		}
		return c.begin(ctx)
	})
}

type call struct {
	*proposal
	callConfig
	effect func(context.Context, Attempt) (any, error)
}

func (c *call) begin(ctx context.Context) (Receipt, error) {
	h, err := c.intend(ctx)
	if err != nil {
		return Receipt{}, err
	}
	return c.run(ctx, h)
}

// run runs the effect under h, and records how it ended.
func (c *call) run(ctx context.Context, h *hold) (r Receipt, err error) {
	guarded, cancel := h.lease.guard(ctx, errLeaseLost)
	defer cancel(nil)
	if guarded.Err() != nil {
		h.abandon(ctx)
		return r, unavailable("begin call", context.Cause(guarded))
	}

	// Deferred, so that a panic too is recorded on its way up.
	o := panicked
	defer func() {
		switch {
		case o.notApplied:
			r, err = h.fail(ctx, c.receipt(Failed, o.err), h.before), o.err
		case o.err != nil:
			r, err = h.doubt(ctx, o.err), fmt.Errorf("%w: %w", ErrOutcomeUnknown, o.err)
		case h.attempt().Repeat:
			r = h.succeed(ctx, h.applied(o, "repeated: the other side dedups on the attempt's key"))
		default:
			r = h.succeed(ctx, h.applied(o, ""))
		}
	}()
	o = c.fly(guarded, true, func(ctx context.Context) (any, error) { return c.effect(ctx, h.attempt()) })
	return r, err
}

func (h *hold) attempt() Attempt {
	return Attempt{Key: attemptKey(h.Tenant, h.Key), Repeat: h.before != uuid.Nil}
}

// attemptKey includes the tenant, since tenants often share one account on the
// other side.
func attemptKey(tenant, key string) string {
	sum := digest("attempt", tenant, key)
	sum[6], sum[8] = 0x80|sum[6]&0x0f, 0x80|sum[8]&0x3f // version 8: made by its own rule
	return uuid.UUID(sum[:16]).String()
}
