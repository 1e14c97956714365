package otelidem_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

func TestTheBacklogItsAgeAndStuckPlansAreMeasured(t *testing.T) {
	a := newApp(t, create)
	ctx, stop := context.WithCancel(t.Context())
	var executor sync.WaitGroup
	executor.Go(func() {
		_ = a.ledger.Execute(ctx, ledger.HandleApply("refund", func(context.Context, *sqlx.Tx, ledger.Action) (any, error) {
			return nil, ledger.Final(errSecret)
		}))
	})
	for _, name := range []string{"mail", "restock", "refund"} {
		if err := a.ledger.Submit(ctx, name, action(name)); err != nil {
			t.Error(err)
		}
	}
	_, err := a.ledger.WaitForPlan(ctx, action("").Tenant, "refund", time.Minute)
	stop()
	if executor.Wait(); err == nil {
		_, err = a.ledger.Sweep(t.Context())
	}
	if err != nil {
		t.Fatal(err)
	}

	a.want("chiidem.plans", series{"action.name=refund outcome=stuck": 1})
	a.want("chiidem.plans.open", series{"outcome=pending": 2, "outcome=stuck": 1})
	if age, _ := a.read("chiidem.plans.oldest_age"); age["outcome=pending"] <= 0 || age["outcome=stuck"] <= 0 {
		t.Errorf("the oldest have the ages %v", age)
	}
}
