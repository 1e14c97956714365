package ledger_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chiidem/idempotency/ledger"
)

func answer(applied bool, err error) ledger.CallOption {
	return ledger.WithReconcile(func(context.Context, ledger.Attempt) (any, bool, error) { return "found", applied, err })
}

func (w *world) wantUnknowns(led *ledger.Ledger, want int, tenants ...string) {
	w.Helper()
	found, err := led.AllUnknowns(w.Context())
	for _, tenant := range tenants {
		found, err = led.Unknowns(w.Context(), tenant)
	}
	if len(found) != want || err != nil {
		w.Fatalf("unknown: %+v, %v; want %d", found, err, want)
	}
}

// unknown leaves key k with an unknown outcome.
func unknown(t *testing.T) (*world, *ledger.Ledger, ledger.Action) {
	t.Helper()
	w := newWorld(t)
	led, a := w.open(ledger.WithLockWait(patience)), action("k", "e")
	_, err := led.Call(t.Context(), a, timeOut)
	w.is(err, errBoom)
	w.is(err, ledger.ErrOutcomeUnknown)
	return w, led, a
}

func TestOnlyNotAppliedFreesACallsKey(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	for i, c := range []struct {
		err  error
		want ledger.Disposition
	}{
		{ledger.NotApplied(errBoom), ledger.Failed},
		{fmt.Errorf("send: %w", ledger.NotApplied(errBoom)), ledger.Failed},
		{errors.Join(ledger.NotApplied(errBoom), context.DeadlineExceeded), ledger.Unknown},
		{errBoom, ledger.Unknown},
	} {
		a := action(fmt.Sprint(i), "e")
		w.gets(c.want, errBoom)(led.Call(t.Context(), a, func(context.Context, ledger.Attempt) (any, error) { return nil, c.err }))
		if c.want == ledger.Failed {
			w.gets(ledger.Applied, nil)(led.Call(t.Context(), a, send))
		} else {
			w.gets(ledger.Unknown, ledger.ErrOutcomeUnknown)(led.Call(t.Context(), a, w.neverSend))
			w.gets(ledger.Unknown, ledger.ErrOutcomeUnknown)(led.Apply(t.Context(), a, insert))
		}
	}
	w.wantUnknowns(led, 2)
	w.wantUnknowns(led, 2, "acme")
	w.wantUnknowns(led, 0, "other")
}

func TestAPanicInACallIsUnknown(t *testing.T) {
	w := newWorld(t)
	defer func() {
		if got := recover(); got != "oops" {
			t.Errorf("the panic became %v", got)
		}
		w.wantHistory("k", "UNKNOWN")
	}()
	_, _ = w.open().Call(t.Context(), action("k", ""), func(context.Context, ledger.Attempt) (any, error) { panic("oops") })
}

func TestACallThatSucceededIsAppliedThoughItsCallerLeft(t *testing.T) {
	w := newWorld(t)
	ctx, cancel := context.WithCancel(t.Context())
	w.gets(ledger.Applied, nil)(w.open().Call(ctx, action("k", ""), func(context.Context, ledger.Attempt) (any, error) {
		cancel()
		return nil, nil
	}))
	w.wantHistory("k", "APPLIED")
}

func TestAFloodOfCallsSendsOnce(t *testing.T) {
	w := newWorld(t)
	instances := []*ledger.Ledger{w.open(ledger.WithLockWait(patience)), w.open(ledger.WithLockWait(patience))}
	var sent atomic.Int32
	together(657, func(i int) {
		if _, err := instances[i%2].Call(t.Context(), action("k", ""), func(context.Context, ledger.Attempt) (any, error) {
			return sent.Add(1), nil
		}); err != nil {
			t.Error(err)
		}
	})
	if sent.Load() != 1 {
		t.Fatalf("sent %d times", sent.Load())
	}
	w.wantRows("chiidem_receipts WHERE disposition = 'DEDUP'", 656)
}

func TestReconcileFindsTheEffect(t *testing.T) {
	w, led, a := unknown(t)
	w.gets(ledger.Unknown, errBoom)(led.Call(t.Context(), a, w.neverSend, answer(true, errBoom)))
	w.wantUnknowns(led, 1)
	together(20, func(int) {
		if r, err := led.Call(t.Context(), a, w.neverSend, answer(true, nil)); string(r.Result) != `"found"` {
			t.Errorf("%+v, %v", r, err)
		}
	})
	w.wantRows("chiidem_receipts WHERE disposition = 'APPLIED' AND reason LIKE 'reconciled%'", 1)
	w.wantUnknowns(led, 0)
}

func TestReconcileFindsNothingAndTheEffectRuns(t *testing.T) {
	w, led, a := unknown(t)
	if r := w.gets(ledger.Applied, nil)(led.Call(t.Context(), a, send, answer(false, nil))); string(r.Result) != `"sent"` {
		t.Fatalf("result %s", r.Result)
	}
	w.wantHistory("k", "UNKNOWN FAILED APPLIED")
}

func TestASafeRepeatCarriesTheSameKey(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	var seen []ledger.Attempt
	call := func(err error) (ledger.Receipt, error) {
		return led.Call(t.Context(), action("k", "e"), func(_ context.Context, at ledger.Attempt) (any, error) {
			seen = append(seen, at)
			return nil, err
		}, ledger.WithSafeRepeat())
	}
	w.gets(ledger.Unknown, errBoom)(call(errBoom))
	w.gets(ledger.Failed, errBoom)(call(ledger.NotApplied(errBoom)))
	w.wantUnknowns(led, 1) // the second attempt's failure says nothing of the first
	w.gets(ledger.Unknown, errBoom)(call(errBoom))
	w.gets(ledger.Applied, nil)(call(nil))
	for i, at := range seen {
		// Other systems have this key on record, so it never changes.
		if want := (ledger.Attempt{Key: "9e6d0aa3-4a70-8589-9f50-a9f1cb4ca435", Repeat: i > 0}); at != want {
			t.Errorf("attempt %d is %+v, want %+v", i+1, at, want)
		}
	}
}

func TestAStrictActionDoesNotSettleADifferentOne(t *testing.T) {
	w, led, a := unknown(t)
	a.Payload, a.Strict = json.RawMessage(`1`), true
	w.gets(ledger.Unknown, ledger.ErrOutcomeUnknown)(led.Call(t.Context(), a, w.neverSend, ledger.WithSafeRepeat()))
	a.Strict = false
	if r := w.gets(ledger.Applied, nil)(led.Call(t.Context(), a, send, ledger.WithSafeRepeat())); !r.PayloadMismatch {
		t.Fatalf("receipt %+v", r)
	}
}

func TestAnOperatorResolvesEitherWay(t *testing.T) {
	w, led, a := unknown(t)
	resolve := func(r ledger.Resolution) (ledger.Receipt, error) { return led.Resolve(t.Context(), "acme", "k", r) }
	w.gets("", ledger.ErrInvalid)(resolve(ledger.Resolution{Applied: true}))
	w.gets("", ledger.ErrInvalid)(resolve(ledger.Resolution{Applied: true, Reason: "r", Result: json.RawMessage(`{`)}))
	w.gets(ledger.Failed, nil)(resolve(ledger.Resolution{Reason: "not in their log"}))
	w.gets("", ledger.ErrNotFound)(resolve(ledger.Resolution{Reason: "again"}))

	_, finish := w.stall(led, a)
	w.gets("", ledger.ErrNotFound)(resolve(ledger.Resolution{Reason: "too early"}))
	w.lapse()
	w.wantUnknowns(led, 1) // with no proposal since its owner died
	w.gets(ledger.Applied, nil)(resolve(ledger.Resolution{Applied: true, Reason: "ticket 7", Result: json.RawMessage(`7`)}))
	if r := w.gets(ledger.Dedup, nil)(led.Call(t.Context(), a, w.neverSend)); string(r.Result) != "7" || r.PayloadMismatch {
		t.Fatalf("duplicate %+v", r)
	}
	if r := w.gets(ledger.Dedup, nil)(finish(nil)); string(r.Result) != `"late"` {
		t.Fatalf("the late result was dropped: %+v", r)
	}
	w.wantRows("chiidem_receipts WHERE disposition = 'APPLIED' AND reason = 'ticket 7' AND entity_key = 'e'", 1)
	w.wantHistory("k", "UNKNOWN FAILED UNKNOWN APPLIED DEDUP DEDUP")
}

func TestALateResultSettlesItsOwnDoubt(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	for key, c := range map[string]struct {
		late    error
		freed   bool
		history string
	}{
		"sent":             {nil, false, "UNKNOWN APPLIED DEDUP"},
		"not sent":         {ledger.NotApplied(errBoom), false, "UNKNOWN FAILED APPLIED"},
		"sent, once freed": {nil, true, "UNKNOWN FAILED APPLIED DEDUP"},
	} {
		a := action(key, "e")
		_, finish := w.stall(led, a)
		w.lapse()
		w.gets(ledger.Unknown, ledger.ErrOutcomeUnknown)(led.Call(t.Context(), a, w.neverSend))
		if c.freed {
			w.gets(ledger.Failed, nil)(led.Resolve(t.Context(), "acme", key, ledger.Resolution{Reason: "not seen"}))
		}
		_, _ = finish(c.late)
		_, err := led.Call(t.Context(), a, send)
		w.ok(err)
		w.wantHistory(key, c.history)
	}
}

func TestALateResultLeavesTheNextOwnerItsEntity(t *testing.T) {
	w := newWorld(t)
	led := w.open(ledger.WithLockWait(0))
	_, finish := w.stall(led, action("k", "e"))
	w.lapse()
	w.gets(ledger.Dedup, nil)(led.Call(t.Context(), action("k", "e"), func(context.Context, ledger.Attempt) (any, error) {
		w.gets(ledger.Applied, nil)(finish(nil))
		w.gets("", ledger.ErrEntityLocked)(w.open(ledger.WithLockWait(0)).Apply(t.Context(), action("other", "e"), insert))
		return nil, nil
	}, ledger.WithSafeRepeat()))
	w.gets(ledger.Applied, nil)(led.Apply(t.Context(), action("other", "e"), insert))
}

func TestASlowCallKeepsItsLeaseUntilItCannotRenew(t *testing.T) {
	w := newWorld(t)
	led := w.open(ledger.WithLease(1500 * time.Millisecond))
	ctx, finish := w.stall(led, action("k", "e"))
	w.until("three leases have passed", func() bool {
		return w.count(`chiidem_actions WHERE lease_until > started_at + interval '4.5s'`) == 1
	})
	w.ok(ctx.Err())
	w.wantUnknowns(led, 0)
	unlock := w.lock(`SELECT FROM chiidem_actions WHERE tenant = 'acme' FOR UPDATE`)
	w.until("the effect's context ends", func() bool { return ctx.Err() != nil })
	unlock()
	w.gets(ledger.Applied, nil)(finish(nil))
}

func TestALateResultBringsItsOwnPayload(t *testing.T) {
	w := newWorld(t)
	led, small, large := w.open(), action("k", ""), action("k", "")
	small.Payload, large.Payload, large.Strict = []byte(`5`), []byte(`500`), true
	_, finishSmall := w.stall(led, small)
	w.lapse()
	w.gets(ledger.Failed, nil)(led.Resolve(t.Context(), "acme", "k", ledger.Resolution{Reason: "not seen"}))
	_, finishLarge := w.stall(led, large)
	w.gets(ledger.Applied, nil)(finishSmall(nil))
	w.gets(ledger.Failed, errBoom)(finishLarge(ledger.NotApplied(errBoom)))
	w.gets(ledger.Conflict, ledger.ErrConflict)(led.Call(t.Context(), large, w.neverSend))
}

func TestAWordOnOneAttemptDoesNotSettleTheNext(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	resolve := func(doubt ledger.Receipt) (ledger.Receipt, error) {
		return led.Resolve(t.Context(), "acme", "k", ledger.Resolution{Reason: "not paid", AttemptID: doubt.ID})
	}
	first := w.gets(ledger.Unknown, errBoom)(led.Call(t.Context(), action("k", ""), timeOut))
	w.gets(ledger.Failed, nil)(resolve(first))
	second := w.gets(ledger.Unknown, errBoom)(led.Call(t.Context(), action("k", ""), timeOut))
	w.gets("", ledger.ErrNotFound)(resolve(first))
	w.gets(ledger.Failed, nil)(resolve(second))
}
