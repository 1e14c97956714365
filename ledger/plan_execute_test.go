package ledger_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

func TestStepsRunInOrderAndLeaveTheirReceipts(t *testing.T) {
	w := newWorld(t)
	var heard recording
	led, g := w.open(heard.of(ledger.EventPlan)), newGate()
	w.gets(ledger.Applied, nil)(led.Apply(t.Context(), step("book", "a"), insert))
	w.execute(led, books("book"), g.handler("mail"))
	w.ok(led.Submit(ledger.ContextWithOrigin(t.Context(), message("m-1")), "p", step("book", "a"), step("mail", "b"), step("book", "c")))

	<-g.inside
	if p, err := led.WaitForPlan(t.Context(), "acme", "p", 30*time.Millisecond); err != nil || p.State != ledger.PlanPending || p.Step != 2 || !p.Running {
		t.Fatalf("%+v, %v", p, err)
	}
	w.wantHistory("c", "")
	g.open()
	for _, instance := range []*ledger.Ledger{w.open(), led} {
		if p, err := instance.WaitForPlan(t.Context(), "acme", "p", time.Hour); p.State != ledger.PlanDone || p.Running || p.RequestID != "m-1" {
			t.Fatalf("%+v, %v", p, err)
		}
	}
	w.wantHistory("a", "APPLIED DEDUP")
	w.wantRows("chiidem_receipts WHERE plan_id = 'p' AND request_id = 'm-1'", 3)
	w.wantRows("effects", 2)
	w.until("it is reported", func() bool { return len(heard.all()) > 0 })
	if e := heard.all()[0]; e.Outcome != "done" || e.Key != "p" || e.Route != "queue" {
		t.Fatalf("heard %+v", e)
	}
}

func TestAPlanSubmittedHereStartsWithoutALook(t *testing.T) {
	w := newWorld(t)
	// The executor's first look fails, and it is held up where it tells of that.
	blinded, sighted := make(chan struct{}), make(chan struct{})
	db := w.connect(8)
	led := w.openOn(db, ledger.WithObserver(func(_ context.Context, e ledger.Event) {
		if e.Kind == ledger.EventPlan && e.Outcome == "error" {
			close(blinded)
			<-sighted
		}
	}))
	defer close(sighted)
	w.db.MustExec(`ALTER TABLE chiidem_plans RENAME awaits TO hidden`)
	w.execute(led, answers("mail", nil))
	<-blinded
	w.db.MustExec(`ALTER TABLE chiidem_plans RENAME hidden TO awaits`)

	w.submit(led, "alone", step("mail", "a"))
	w.ok(led.Transact(t.Context(), func(ctx context.Context, _ *sqlx.Tx) error { return led.Submit(ctx, "joined", step("mail", "b")) }))
	w.planIn(led, "alone", ledger.PlanDone)
	w.planIn(led, "joined", ledger.PlanDone)
	w.until("a plan in the host's own transaction starts", func() bool { // a commit that is very slow is left to a look
		tx, id := db.MustBegin(), fmt.Sprint("own", w.count("chiidem_plans"))
		w.ok(errors.Join(led.Submit(led.ContextWithTx(t.Context(), tx), id, step("mail", id)), tx.Commit()))
		return w.count("chiidem_plans WHERE state = 'done'") > 2
	})
}

func TestSeveralExecutorsRunEachStepOnce(t *testing.T) {
	w := newWorld(t)
	const plans = 150 // more than a page
	led := w.open()
	together(plans, func(i int) {
		first, second := step("mail", fmt.Sprint("m", i)), step("book", fmt.Sprint("b", i))
		first.Tenant, second.Tenant = fmt.Sprint(i%3), fmt.Sprint(i%3)
		if err := led.Submit(t.Context(), fmt.Sprint(i), first, second); err != nil {
			t.Error(err)
		}
	})
	for range 3 {
		w.execute(w.open(ledger.WithPlanConcurrency(8)), books("book"), answers("mail", nil))
	}
	w.until("all are done", func() bool { return w.count("chiidem_plans WHERE state = 'done'") == plans })
	w.wantRows("effects", plans)
	w.wantRows("chiidem_receipts", 2*plans)
}

func TestAStepIsLeftToAnInstanceThatHasItsHandler(t *testing.T) {
	w := newWorld(t)
	led := w.open(quickRetries)
	w.execute(led, books("book"))
	w.submit(led, "p", step("book", "a"), step("mail", "b"), step("book", "c"))
	if p := w.planWhen(led, "p", func(p ledger.Plan) bool { return p.Step == 2 && !p.Running }); p.State != ledger.PlanPending || p.Attempts != 0 {
		t.Fatalf("%+v", p)
	}
	w.execute(w.open(), answers("mail", nil))
	w.planIn(led, "p", ledger.PlanDone)
	w.wantRows("chiidem_receipts", 3)
}

func TestOneTenantsSlowBacklogHoldsUpNoOther(t *testing.T) {
	w := newWorld(t)
	other := w.open()
	together(200, func(i int) {
		a := step([]string{"mail", "book"}[i%2], fmt.Sprint(i))
		if a.Tenant = "aaa"; other.Submit(t.Context(), a.Key, a) != nil {
			t.Error("not submitted")
		}
	})
	led, g := w.open(ledger.WithPlanConcurrency(16)), newGate()
	defer g.open()
	slowFor := func(ctx context.Context, a ledger.Action) (any, error) {
		if a.Tenant == "aaa" {
			return g.pass(ctx, a)
		}
		return nil, nil
	}
	w.execute(led,
		ledger.HandleCall("mail", func(ctx context.Context, _ ledger.Attempt, a ledger.Action) (any, error) { return slowFor(ctx, a) }),
		ledger.HandleApply("book", func(ctx context.Context, _ *sqlx.Tx, a ledger.Action) (any, error) { return slowFor(ctx, a) }))
	w.until("the backlog has its share", func() bool { return w.count("chiidem_plans WHERE owner IS NOT NULL") == 12 })

	w.submit(other, "p", step("mail", "a"), step("book", "b"))
	w.planIn(led, "p", ledger.PlanDone)
	w.wantRows("chiidem_plans WHERE owner IS NOT NULL", 12)
	w.ok(led.Transact(t.Context(), func(context.Context, *sqlx.Tx) error { return nil })) // the host still has connections
	g.open()
	w.until("the backlog is done", func() bool { return w.count("chiidem_plans WHERE state <> 'done'") == 0 })
}

func TestOneSlowPlanHoldsUpNoOther(t *testing.T) {
	w := newWorld(t)
	led, g := w.open(ledger.WithPlanConcurrency(2)), newGate()
	defer g.open()
	w.execute(led, g.handler("slow"), books("book"))
	w.submit(led, "slow", step("slow", "a"))
	<-g.inside
	w.submit(led, "quick", step("book", "b"))
	w.planIn(led, "quick", ledger.PlanDone)
}

func TestARunningPlansLeaseIsRenewed(t *testing.T) {
	w := newWorld(t)
	led, g := w.open(ledger.WithLease(3*time.Second)), newGate()
	defer g.open()
	w.execute(led, g.handler("mail"))
	w.submit(led, "p", step("mail", "a"))
	<-g.inside
	var first string
	w.ok(w.db.Get(&first, `SELECT lease_until::text FROM chiidem_plans`))
	w.until("it is renewed", func() bool { return w.count("chiidem_plans WHERE lease_until > '"+first+"'") == 1 })
}

func TestAFrozenExecutorsPlanIsTakenOverAndItMovesNothing(t *testing.T) {
	w := newWorld(t)
	frozen, g := w.open(ledger.WithLease(time.Hour)), newGate()
	defer g.open()
	stop := w.execute(frozen, g.handler("charge"), ledger.HandleCall("mail", func(ctx context.Context, a ledger.Attempt, _ ledger.Action) (any, error) {
		return w.neverSend(ctx, a)
	}))
	w.submit(frozen, "p", step("charge", "a"), step("mail", "b"))
	<-g.inside
	heir := w.open()
	w.execute(heir, answers("charge", []error{errBoom}, ledger.WithReconcileAction(func(context.Context, ledger.Attempt, ledger.Action) (any, bool, error) {
		return "found", true, nil
	})))
	w.lapse()
	w.db.MustExec(`UPDATE chiidem_plans SET lease_until = 'epoch'`)
	w.planWhen(heir, "p", func(p ledger.Plan) bool { return p.Step == 2 })
	_, err := heir.CancelPlan(t.Context(), "acme", "p", "not needed")
	w.ok(err)

	g.open()
	w.until("the late result is kept", func() bool { return w.history("a") == "UNKNOWN APPLIED DEDUP" })
	stop()
	w.planIn(heir, "p", ledger.PlanCancelled)
	w.wantHistory("b", "")
}

func TestStoppingFinishesTheStepAndLeavesTheRest(t *testing.T) {
	w := newWorld(t)
	for _, how := range []string{"context", "Shutdown"} {
		led, g := w.open(ledger.WithLease(time.Hour)), newGate()
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		ended, shutDown := make(chan error, 1), make(chan error, 1)
		go func() { ended <- led.Execute(ctx, g.handler(how), books("book")) }()
		w.submit(led, how, step(how, how+"1"), step("book", how+"2"))
		<-g.inside
		if how == "context" {
			cancel()
			shutDown <- nil
		} else {
			go func() { shutDown <- led.Shutdown(t.Context()) }()
			w.until("it drains", func() bool {
				return errors.Is(led.Transact(t.Context(), func(context.Context, *sqlx.Tx) error { return nil }), ledger.ErrUnavailable)
			})
		}
		g.open()
		w.ok(errors.Join(<-ended, <-shutDown))
		w.wantHistory(how+"1", "APPLIED")
		w.wantRows("chiidem_plans WHERE id = '"+how+"' AND step = 2 AND attempts = 0 AND owner IS NULL AND state = 'pending'", 1)
		w.db.MustExec(`DELETE FROM chiidem_plans`)
	}
}

func TestAStepThatOutlivesItsGraceIsEnded(t *testing.T) {
	w := newWorld(t)
	led, g := w.open(ledger.WithLease(2*time.Second)), newGate()
	stop := w.execute(led, g.handler("mail"))
	w.submit(led, "p", step("mail", "a"))
	<-g.inside
	stop()
	if p := w.planIn(led, "p", ledger.PlanStuck); !p.OutcomeUnknown {
		t.Fatalf("%+v", p)
	}
}

func TestExecuteNamesWhatItCannotStartWith(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	for cause, handlers := range map[string][]ledger.Handler{
		"needs a handler": nil, "comes from": {{}}, "name is empty": {books("")}, "already": {books("a"), answers("a", nil)},
		"HandleApply needs": {ledger.HandleApply("a", nil)}, "HandleCall needs": {ledger.HandleCall("a", nil)},
		"WithReconcileAction": {answers("a", nil, ledger.WithReconcileAction(nil))},
	} {
		if err := led.Execute(t.Context(), handlers...); !errors.Is(err, ledger.ErrInvalid) || !strings.Contains(err.Error(), cause) {
			t.Errorf("want %q, got %v", cause, err)
		}
	}
	w.is(led.Transact(t.Context(), func(ctx context.Context, _ *sqlx.Tx) error { return led.Execute(ctx, books("a")) }), ledger.ErrInvalid)
	w.ok(led.Close())
	w.is(led.Execute(t.Context(), books("a")), ledger.ErrUnavailable)
	for _, option := range []ledger.Option{ledger.WithPlanConcurrency(0), ledger.WithPlanRetries(0, time.Second), ledger.WithPlanRetries(1, 0)} {
		_, err := ledger.Open(t.Context(), w.db, option)
		w.is(err, ledger.ErrInvalid)
	}
}
