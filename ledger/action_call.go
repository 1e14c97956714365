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
	reconcile  func(context.Context, Attempt, Action) (any, bool, error)
	safeRepeat bool
}

func (c callConfig) settles() bool { return c.reconcile != nil || c.safeRepeat }

// WithReconcile has a Call ask the other side about the earlier attempt. If it
// was applied, result goes on the APPLIED receipt; if not, it gets a FAILED
// receipt and the effect runs. An error leaves the outcome unknown. Answer "not
// applied" only when the earlier attempt can no longer arrive.
func WithReconcile(reconcile func(context.Context, Attempt) (result any, applied bool, err error)) CallOption {
	return func(c *callConfig) error {
		if reconcile == nil {
			return invalid("WithReconcile needs a function")
		}
		c.reconcile = func(ctx context.Context, attempt Attempt, _ Action) (any, bool, error) {
			return reconcile(ctx, attempt)
		}
		return nil
	}
}

// WithReconcileAction is [WithReconcile] for a function that needs to see the
// action, as that of a [HandleCall] does, which serves many.
func WithReconcileAction(reconcile func(context.Context, Attempt, Action) (result any, applied bool, err error)) CallOption {
	return func(c *callConfig) error {
		if reconcile == nil {
			return invalid("WithReconcileAction needs a function")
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
	return applyCallOptions(options)
}

func applyCallOptions(options []CallOption) (c callConfig, err error) {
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
func (l *Ledger) Call(ctx context.Context, a Action, effect func(context.Context, Attempt) (any, error), options ...CallOption) (r Receipt, err error) {
	config, err := newCallConfig(effect, options)
	if err != nil {
		return Receipt{}, err
	}
	if l.onlyConnection(ctx) != nil {
		return Receipt{}, errors.New("a Call commits its intent on a connection of its own, " +
			"but the transaction around it holds the pool's only one: raise SetMaxOpenConns to 2 or more")
	}
	p, err := l.propose(ctx, a, true)
	if err != nil {
		return r, err
	}
	defer p.end(ctx, &r, &err)

	var in *intent
	for settled := true; settled; { // an earlier attempt that was not applied leaves the key free
		if in, r, err = p.acquireIntent(ctx, config.settles()); in == nil {
			return r, err
		}
		if !in.attempt().Repeat || config.reconcile == nil {
			break
		}
		if r, err = in.reconcile(ctx, a, config); r.OK || err != nil {
			return r, err
		}
		settled = r.Disposition == Failed
	}

	guarded, cancel := in.lease.Guard(ctx, errLeaseLost)
	defer cancel(nil)
	if guarded.Err() != nil {
		in.undo(ctx)
		return Receipt{}, unavailable("begin call", context.Cause(guarded))
	}
	// Deferred, so that a panic too is recorded on its way up.
	o := panicked
	defer func() { r, err = in.conclude(ctx, o) }()
	o = p.run(guarded, func(ctx context.Context) (any, error) { return effect(ctx, in.attempt()) })
	return r, err
}

// conclude ends the intent as the effect's outcome demands, and returns the receipt.
func (in *intent) conclude(ctx context.Context, o outcome) (Receipt, error) {
	switch {
	case o.notApplied:
		return in.end(ctx, in.receipt(Failed, o.err), in.row.Previous), o.err
	case o.err != nil:
		r := in.receipt(Unknown, o.err)
		r.ID = in.row.Owner
		return in.end(ctx, r, in.row.Owner), fmt.Errorf("%w: %w", ErrOutcomeUnknown, o.err)
	case in.attempt().Repeat:
		return in.end(ctx, in.applied(o, "repeated: the other side dedups on the attempt's key"), uuid.Nil), nil
	}
	return in.end(ctx, in.applied(o, ""), uuid.Nil), nil
}

// reconcile asks the other side about the earlier attempt, and ends the intent
// with an APPLIED or a FAILED receipt. Without an answer the outcome stays
// unknown, but where a repeat is safe the intent is kept, and the receipt is zero.
func (in *intent) reconcile(ctx context.Context, a Action, config callConfig) (r Receipt, err error) {
	guarded, cancel := in.lease.Guard(ctx, errLeaseLost)
	defer cancel(nil)
	o, applied, mayRepeat := panicked, false, false
	defer func() {
		switch {
		case o.err != nil && mayRepeat:
		case o.err != nil:
			in.undo(ctx)
			in.heldBack, r, err = true, in.unknown, fmt.Errorf("%w: reconcile: %w", errHeld, maskedError{o.err})
		case applied:
			r = in.end(ctx, in.applied(o, "reconciled: the other side has it"), uuid.Nil)
		default:
			r = in.receipt(Failed, nil)
			r.ID, r.Reason = newID(), "reconciled: the other side does not have it"
			in.end(ctx, r, uuid.Nil)
		}
	}()
	o = in.run(guarded, func(ctx context.Context) (result any, err error) {
		result, applied, err = config.reconcile(ctx, in.attempt(), a)
		return result, err
	})
	mayRepeat = config.safeRepeat // but not under a panic, which travels on
	return r, err
}

// applied returns the receipt for an effect that has happened, whether or not
// its result can be kept.
func (in *intent) applied(o outcome, reason string) Receipt {
	r := in.receipt(Applied, o.unkept)
	r.Result, r.Reason, r.PayloadMismatch = o.result, reason, in.mismatch && in.attempt().Repeat
	return r
}

func (in *intent) attempt() Attempt {
	return Attempt{Key: attemptKey(in.Tenant, in.Key), Repeat: in.row.Previous != uuid.Nil}
}

// attemptKey includes the tenant, since tenants often share one account on the
// other side.
func attemptKey(tenant, key string) string {
	sum := digest("attempt", tenant, key)
	sum[6], sum[8] = 0x80|sum[6]&0x0f, 0x80|sum[8]&0x3f // version 8: made by its own rule
	return uuid.UUID(sum[:16]).String()
}
