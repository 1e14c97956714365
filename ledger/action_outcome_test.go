package ledger_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

func decline(context.Context, ledger.Attempt) (any, error) { return nil, ledger.NotApplied(errBoom) }

func TestAnInnerActionsErrorSaysNothingOfTheOuter(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	for name, inner := range map[string]func(context.Context) error{
		"Call": func(ctx context.Context) error {
			_, err := led.Call(ctx, action("mail", ""), decline)
			return err
		},
		"Apply": func(ctx context.Context) error {
			_, err := led.Apply(ctx, action("note", ""), func(context.Context, *sqlx.Tx) (any, error) { return nil, ledger.NotApplied(errBoom) })
			return err
		},
		"plan": func(ctx context.Context) error {
			_, err := led.RunPlan(ctx, "plan", ledger.CallStep(action("mail", ""), decline))
			return err
		},
	} {
		w.is(inner(t.Context()), ledger.ErrNotApplied)
		charges := 0
		for range 3 {
			_, err := led.Call(t.Context(), action(name, ""), func(ctx context.Context, _ ledger.Attempt) (any, error) {
				charges++
				return nil, fmt.Errorf("after the charge: %w", inner(ctx))
			})
			if !errors.Is(err, ledger.ErrOutcomeUnknown) || errors.Is(err, ledger.ErrNotApplied) || charges != 1 {
				t.Fatalf("inner %s: %d charges, %v", name, charges, err)
			}
		}
		w.wantHistory(name, "UNKNOWN")
	}
}

func TestAnInnerActionsErrorDoesNotNameTheOutersEvent(t *testing.T) {
	w := newWorld(t)
	var heard recording
	led := w.open(heard.of(ledger.EventAction))
	w.gets(ledger.Unknown, errBoom)(led.Call(t.Context(), action("held", ""), timeOut))
	held := func(ctx context.Context) (any, error) { return led.Call(ctx, action("held", ""), w.neverSend) }
	_, _ = led.Call(t.Context(), action("call", ""), func(ctx context.Context, _ ledger.Attempt) (any, error) { return held(ctx) })
	_, _ = led.Apply(t.Context(), action("apply", ""), func(ctx context.Context, _ *sqlx.Tx) (any, error) { return held(ctx) })
	if got, want := heard.outcomes(), []string{"unknown", "outcome_unknown", "unknown", "outcome_unknown", "failed"}; !slices.Equal(got, want) {
		t.Fatalf("heard %v, want %v", got, want)
	}
}

// fragile panics in each method when it is nil.
type fragile struct{ cause error }

func (f *fragile) Error() string { return f.cause.Error() }
func (f *fragile) Unwrap() error { return f.cause }

type unwritable struct{}

func (unwritable) MarshalJSON() ([]byte, error) { panic("oops") }

func TestNothingThatAnEffectDoesKeepsItsEntity(t *testing.T) {
	for name, c := range map[string]struct {
		effect func() (any, error)
		call   string
	}{
		"a typed nil error":         {func() (any, error) { return nil, (*fragile)(nil) }, "UNKNOWN"},
		"a wrapped typed nil error": {func() (any, error) { return nil, fmt.Errorf("send: %w", (*fragile)(nil)) }, "UNKNOWN"},
		"a result that panics":      {func() (any, error) { return unwritable{}, nil }, "APPLIED"},
		"a panic":                   {func() (any, error) { panic("oops") }, "UNKNOWN"},
		"Goexit":                    {func() (any, error) { runtime.Goexit(); return nil, nil }, "UNKNOWN"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			led := w.open(ledger.WithLockWait(0))
			survive := func(propose func() (ledger.Receipt, error)) {
				together(1, func(int) {
					defer func() {
						if got := recover(); (got != nil) != (name == "a panic") {
							t.Errorf("recovered %v", got)
						}
					}()
					if _, err := propose(); errors.Is(err, errBoom) { // which walks all of it
						t.Error(err)
					}
				})
				w.gets(ledger.Applied, nil)(led.Apply(t.Context(), action(fmt.Sprint(w.count("effects")), "e"), insert))
			}
			survive(func() (ledger.Receipt, error) {
				return led.Call(t.Context(), action("call", "e"), func(context.Context, ledger.Attempt) (any, error) { return c.effect() })
			})
			survive(func() (ledger.Receipt, error) {
				return led.Apply(t.Context(), action("apply", "e"), func(context.Context, *sqlx.Tx) (any, error) { return c.effect() })
			})
			w.gets(ledger.Unknown, errBoom)(led.Call(t.Context(), action("ask", "e"), timeOut))
			survive(func() (ledger.Receipt, error) {
				return led.Call(t.Context(), action("ask", "e"), w.neverSend, ledger.WithReconcile(func(context.Context, ledger.Attempt) (any, bool, error) {
					result, err := c.effect()
					return result, true, err
				}))
			})
			w.wantHistory("call", c.call)
			w.wantHistory("apply", "FAILED")
			w.wantHistory("ask", strings.TrimSuffix("UNKNOWN "+c.call, " UNKNOWN"))
			w.ok(led.Close())
		})
	}
}

// logBook is a log that keeps its messages, and then panics if it is brittle.
type logBook struct {
	slog.Handler
	brittle  bool
	messages sync.Map
}

func (b *logBook) Enabled(context.Context, slog.Level) bool { return true }

func (b *logBook) Handle(_ context.Context, r slog.Record) error {
	if b.messages.Store(r.Message, r.Level); b.brittle {
		panic("oops")
	}
	return nil
}

func TestAPanicInAnObserverOrTheLogChangesNoOutcome(t *testing.T) {
	for _, brittle := range []bool{false, true} {
		t.Run(fmt.Sprint(brittle), func(t *testing.T) {
			w, book := newWorld(t), &logBook{brittle: brittle}
			var heard recording
			led := w.open(ledger.WithLogger(slog.New(book)),
				ledger.WithObserver(func(context.Context, ledger.Event) { panic("oops") }), heard.of(ledger.EventAction))
			w.claim(w.open(), request("k", ""))
			w.lapse()
			w.store(led, request("k", ""), "first")
			w.wantReplay(led, request("k", ""), "first")
			w.gets(ledger.Applied, nil)(led.Apply(t.Context(), action("a", "e"), insert))
			w.gets(ledger.Applied, nil)(led.Call(t.Context(), action("b", "e"), send))
			if level, _ := book.messages.Load("chiidem: an observer panicked"); level != slog.LevelError {
				t.Errorf("the panic was logged at level %v", level)
			}
			if got := heard.outcomes(); len(got) != 2 {
				t.Errorf("the next observer heard %v", got)
			}
			w.ok(led.Close())
		})
	}
}

type brokenOrigin struct{ message }

func (brokenOrigin) Route() string { panic("oops") }

func TestAPanicInAnOriginTakesNoKey(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	defer func() {
		if recover() == nil {
			t.Error("the panic was lost")
		}
		w.wantRows("chiidem_requests", 0)
		w.ok(led.Close())
	}()
	_, _, _ = led.Claim(ledger.ContextWithOrigin(t.Context(), brokenOrigin{}), request("k", ""))
}
