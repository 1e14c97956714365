package ledger_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/migrations"
)

func TestAPlanExistsExactlyIfItsTransactionCommits(t *testing.T) {
	w := newWorld(t)
	for _, size := range []int{1, 8} {
		db := w.connect(size)
		led, id := w.openOn(db), func(name string) string { return fmt.Sprint(name, size) }
		stop := w.execute(led, books("book"))
		for name, outcome := range map[string]error{"kept": nil, "undone": errBoom} {
			w.is(led.Transact(t.Context(), func(ctx context.Context, _ *sqlx.Tx) error {
				w.ok(led.Submit(ctx, id(name), step("book", id(name))))
				if p, err := led.WaitForPlan(ctx, "acme", id(name), time.Hour); p.State != ledger.PlanPending {
					t.Errorf("before its commit the plan is %+v, %v", p, err)
				}
				return outcome
			}), outcome)
		}
		for name, end := range map[string]func(*sqlx.Tx) error{"own kept": (*sqlx.Tx).Commit, "own undone": (*sqlx.Tx).Rollback} {
			tx := db.MustBegin()
			w.ok(led.Submit(led.ContextWithTx(t.Context(), tx), id(name), step("book", id(name))))
			w.ok(end(tx))
		}
		w.ok(led.Transact(t.Context(), func(ctx context.Context, _ *sqlx.Tx) error {
			_, err := led.Apply(ctx, action(id("outer"), ""), func(ctx context.Context, _ *sqlx.Tx) (any, error) {
				return nil, errors.Join(led.Submit(ctx, id("in a failed Apply"), step("book", id("inner"))), errBoom)
			})
			w.is(err, errBoom)
			return nil
		}))

		w.planIn(led, id("kept"), ledger.PlanDone)
		w.planIn(led, id("own kept"), ledger.PlanDone)
		for _, name := range []string{"undone", "own undone", "in a failed Apply"} {
			_, err := led.Plan(t.Context(), "acme", id(name))
			w.is(err, ledger.ErrNotFound)
		}
		stop()
	}
	w.wantRows("effects", 4)
}

func TestTheSameStepsAgainDoNothingAndOthersConflict(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	a, b := step("book", "a"), step("book", "b")
	with := func(change func(*ledger.Action)) []ledger.Action {
		changed := b
		change(&changed)
		return []ledger.Action{a, changed}
	}
	again := func(ctx context.Context) {
		w.ok(led.Submit(ctx, "p", a, b))
		w.ok(led.Submit(ctx, "p", with(func(b *ledger.Action) { b.Payload = []byte(`{ "for": "\u0062" }`) })...))
		for _, other := range [][]ledger.Action{
			{a}, {b, a}, {a, b, step("book", "c")},
			with(func(b *ledger.Action) { b.Key = "c" }), with(func(b *ledger.Action) { b.Name = "mail" }),
			with(func(b *ledger.Action) { b.EntityKey = "e" }), with(func(b *ledger.Action) { b.Strict = true }),
			with(func(b *ledger.Action) { b.Payload = nil }),
		} {
			w.is(led.Submit(ctx, "p", other...), ledger.ErrConflict)
		}
	}
	again(t.Context())
	w.execute(led, books("book"))
	w.planIn(led, "p", ledger.PlanDone)
	w.ok(led.Transact(t.Context(), func(ctx context.Context, _ *sqlx.Tx) error { again(ctx); return nil }))
	w.wantRows("chiidem_plans WHERE state = 'done' AND payloads IS NULL", 1)
	w.wantRows("chiidem_receipts", 2)

	a.Tenant = "other"
	w.submit(led, "p", a)
}

func TestOfRivalsForAPlansIDOneWins(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	var won atomic.Int32
	together(12, func(i int) {
		submit := func(ctx context.Context, _ *sqlx.Tx) error { return led.Submit(ctx, "p", step("book", fmt.Sprint(i))) }
		var err error
		if i%3 == 0 {
			err = led.Transact(t.Context(), submit)
		} else {
			err = submit(t.Context(), nil)
		}
		if err == nil {
			won.Add(1)
		} else if !errors.Is(err, ledger.ErrConflict) {
			t.Error(err)
		}
	})
	if won.Load() != 1 {
		t.Fatalf("%d won", won.Load())
	}
}

func TestABadPlanIsRefusedBeforeAnythingIsWritten(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	most := make([]ledger.Action, 101)
	for i := range most {
		most[i] = step("book", fmt.Sprint(i))
	}
	half := func(key string, extra int) ledger.Action {
		return ledger.Action{Tenant: "acme", Key: key, Name: "book", Payload: make([]byte, 1<<19+extra)}
	}
	w.ok(led.Transact(t.Context(), func(ctx context.Context, _ *sqlx.Tx) error {
		for cause, steps := range map[string][]ledger.Action{
			"not 0": nil, "not 101": most, "1048577 bytes": {half("a", 0), half("b", 1)},
			"step 2: invalid parameter: action name is empty": {step("book", "a"), step("", "b")},
			"one tenant":     {step("book", "a"), {Tenant: "other", Key: "b", Name: "book"}},
			"that of step 1": {step("book", "a"), step("mail", "a")},
			"NUL":            {step("book", "\x00")},
		} {
			if err := led.Submit(ctx, "p", steps...); !errors.Is(err, ledger.ErrInvalid) || !strings.Contains(err.Error(), cause) {
				t.Errorf("want %q, got %v", cause, err)
			}
		}
		w.is(led.Submit(ctx, "", most[0]), ledger.ErrInvalid)
		return nil
	}))
	w.wantRows("chiidem_plans", 0)
	w.submit(led, "longest", most[:100]...)
	w.submit(led, "largest", half("a", 0), half("b", 0))
}

func TestAHandlerGetsItsActionExactlyAsSubmitted(t *testing.T) {
	w := newWorld(t)
	const odd = "a\"'\\ ,{}<é>\u2028NULL"
	var steps []ledger.Action
	for i, payload := range [][]byte{nil, []byte(`{"b": 1.50, "a":"\u0000"}`), []byte("\x00\xff not JSON"), bytes.Repeat([]byte("7"), 1<<19)} {
		steps = append(steps, ledger.Action{Tenant: odd, Key: fmt.Sprint(odd, i), EntityKey: odd, Name: odd, Payload: payload, Strict: i == 1})
	}
	w.submit(w.open(), odd, steps...)
	g, led := newGate(), w.open()
	g.open()
	w.execute(led, g.handler(odd), books("NULL"))
	for i, want := range steps {
		if got := <-g.inside; fmt.Sprint(got) != fmt.Sprint(want) {
			t.Errorf("step %d differs: %.100s", i+1, fmt.Sprint(got))
		}
	}
	if p, err := led.WaitForPlan(t.Context(), odd, odd, patience); p.State != ledger.PlanDone || p.Steps[1] != (ledger.PlanStep{Key: odd + "1", EntityKey: odd, Name: odd, Strict: true}) {
		t.Fatalf("%+v, %v", p, err)
	}
}

func TestPlansAskForTheirMigrationAndThenWork(t *testing.T) {
	w := newWorld(t)
	w.migrateDownTo(1)
	led := w.open()
	_, readErr := led.Plan(t.Context(), "acme", "p")
	_, listErr := led.ListPlans(t.Context(), ledger.PlansQuery{Tenant: "acme"})
	for _, err := range []error{readErr, listErr, led.Submit(t.Context(), "p", step("book", "a")), led.Execute(t.Context(), books("book"))} {
		if !errors.Is(err, ledger.ErrNotMigrated) || !strings.Contains(err.Error(), "ledgerctl migrate up") {
			t.Errorf("got %v", err)
		}
	}
	w.gets(ledger.Unknown, errBoom)(led.Call(t.Context(), action("k", ""), timeOut))
	w.gets(ledger.Applied, nil)(led.Resolve(t.Context(), "acme", "k", ledger.Resolution{Applied: true, Reason: "asked"}))
	_, err := led.Sweep(t.Context())
	w.ok(err)

	w.ok(migrations.Up(t.Context(), w.db.DB))
	w.submit(led, "p", step("book", "a"))
	w.execute(led, books("book"))
	w.planIn(led, "p", ledger.PlanDone)
}

func TestPlansAreListedInPagesAndCounted(t *testing.T) {
	w := newWorld(t)
	var heard recording
	led := w.open(heard.of(ledger.EventBacklog))
	_, err := led.Sweep(t.Context())
	if w.ok(err); len(heard.all()) > 0 {
		t.Fatal("a ledger that uses no plans counted them")
	}
	w.execute(led, answers("mail", slices.Repeat([]error{errBoom}, 3)))
	for _, id := range []string{"c", "a", "b"} {
		w.submit(led, id, step("mail", id))
		w.planIn(led, id, ledger.PlanStuck)
	}
	w.submit(led, "d", step("unhandled", "d"))
	w.submit(led, "a", ledger.Action{Tenant: "other", Key: "a", Name: "unhandled"})

	for want, q := range map[string]ledger.PlansQuery{
		"acme/a acme/b acme/c":        {Tenant: "acme", State: ledger.PlanStuck, Limit: 2},
		"acme/a acme/b acme/c acme/d": {Tenant: "acme", Limit: 2},
		"acme/d other/a":              {AllTenants: true, State: ledger.PlanPending, Limit: 1},
	} {
		var got []string
		for more := true; more; more = q.Cursor != "" {
			page, err := led.ListPlans(t.Context(), q)
			w.ok(err)
			for _, p := range page.Plans {
				got = append(got, p.Tenant+"/"+p.ID)
			}
			q.Cursor = page.NextCursor
		}
		if strings.Join(got, " ") != want {
			t.Errorf("listed %v, want %s", got, want)
		}
	}
	for _, q := range []ledger.PlansQuery{{}, {Tenant: "acme", State: "lost"}, {Tenant: "acme", Cursor: "x"}, {Tenant: "acme", Limit: 1001}} {
		_, err := led.ListPlans(t.Context(), q)
		w.is(err, ledger.ErrInvalid)
	}

	w.db.MustExec(`UPDATE chiidem_plans SET created_at = 'epoch' WHERE id = 'd'`)
	_, err = led.Sweep(t.Context())
	w.ok(err)
	if e := heard.all(); len(e) != 2 || e[0].Outcome != "pending" || e[0].Count != 2 || e[0].Duration < time.Hour || e[1].Outcome != "stuck" || e[1].Count != 3 {
		t.Fatalf("heard %+v", e)
	}
}
