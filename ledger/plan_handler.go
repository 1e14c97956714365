package ledger

import (
	"cmp"
	"context"
	"fmt"
	"runtime/debug"

	"github.com/jmoiron/sqlx"
)

// Handler runs the steps of one name for [Ledger.Execute].
type Handler struct {
	name    string
	err     error
	isCall  bool
	settles bool // an unknown outcome, by a reconciler or a safe repeat
	propose func(context.Context, *Ledger, Action, *stepOutcome) (Receipt, error)
}

// HandleApply returns a handler whose steps are run by [Ledger.Apply]. After an
// error the step is tried again later, unless it is marked by [Final].
func HandleApply(name string, effect func(context.Context, *sqlx.Tx, Action) (any, error)) Handler {
	if effect == nil {
		return Handler{name: name, err: invalid("HandleApply needs an effect")}
	}
	return Handler{name: name, propose: func(ctx context.Context, l *Ledger, a Action, o *stepOutcome) (Receipt, error) {
		return l.Apply(ctx, a, func(ctx context.Context, tx *sqlx.Tx) (any, error) { return o.note(effect(ctx, tx, a)) })
	}}
}

// HandleCall returns a handler whose steps are run by [Ledger.Call]. After
// [NotApplied] the step is tried again later, unless it is also marked by [Final].
// Any other error is an unknown outcome, which is never simply run again: options
// settle it in the background, or else the plan is stuck until [Ledger.Resolve].
func HandleCall(name string, effect func(context.Context, Attempt, Action) (any, error), options ...CallOption) Handler {
	if effect == nil {
		return Handler{name: name, err: invalid("HandleCall needs an effect")}
	}
	config, err := applyCallOptions(options)
	return Handler{
		name: name, err: err, isCall: true, settles: config.settles(),
		propose: func(ctx context.Context, l *Ledger, a Action, o *stepOutcome) (Receipt, error) {
			return l.Call(ctx, a, func(ctx context.Context, attempt Attempt) (any, error) {
				if attempt.Repeat { // its failure says nothing of the attempt before it
					o.heldKey = a.Key
				}
				return o.note(effect(ctx, attempt, a))
			}, options...)
		},
	}
}

// Final marks a handler's error as one that trying again cannot mend, so its plan
// is stuck at once. It does not say that nothing happened: a card that was
// declined in a Call is Final(NotApplied(err)). Final(nil) is nil.
func Final(err error) error {
	if err == nil {
		return nil
	}
	return finalError{err}
}

type finalError struct{ error }

func (e finalError) Unwrap() error { return e.error }

// stepOutcome is what became of one try at a step.
type stepOutcome struct {
	err     error // nil if the step is applied
	failed  bool  // it was tried, as opposed to locked out or cut off from the database
	final   bool
	heldKey string // its key, if that is held for an attempt that may have acted
	stack   []byte // of a panic
}

// note judges what a handler returns, where it returns.
func (o *stepOutcome) note(result any, err error) (any, error) {
	o.final = isMarked[finalError](err)
	return result, err
}

// run tries a step. No caller is there to get a panic, so it ends here, after
// Apply or Call has recorded it.
func (h *Handler) run(ctx context.Context, l *Ledger, a Action) (o stepOutcome) {
	defer func() {
		if cause := recover(); cause != nil {
			o = stepOutcome{err: fmt.Errorf("the handler panicked: %v", cause), failed: true, stack: debug.Stack()}
			if h.isCall {
				o.heldKey = a.Key
			}
		}
	}()
	r, err := h.propose(ctx, l, a, &o)
	if r.OK {
		return stepOutcome{}
	}
	o.err, o.failed = err, r.Disposition != ""
	o.final = o.final || r.Disposition == Conflict
	if r.Disposition == Unknown {
		o.heldKey = a.Key
	}
	return o
}

func handlersByName(handlers []Handler) (map[string]*Handler, error) {
	if len(handlers) == 0 {
		return nil, invalid("Execute needs a handler")
	}
	byName := map[string]*Handler{}
	for i, h := range handlers {
		err := cmp.Or(h.err, requireText("name", h.name, maxName))
		switch {
		case h.err == nil && h.propose == nil:
			err = invalid("a handler comes from HandleApply or HandleCall")
		case err == nil && byName[h.name] != nil:
			err = invalid("%q has a handler already", h.name)
		}
		if err != nil {
			return nil, fmt.Errorf("handler %d: %w", i+1, err)
		}
		byName[h.name] = &h
	}
	return byName, nil
}
