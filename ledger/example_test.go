package ledger_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/localpg"
	"github.com/chiidem/idempotency/migrations"
)

// openShop returns a ledger on a private database that has a table of refunds.
func openShop(ctx context.Context) (led *ledger.Ledger, db *sqlx.DB, closeAll func()) {
	server, err := localpg.Start(ctx, "")
	if err != nil {
		log.Fatal(err)
	}
	db = sqlx.MustConnect("postgres", server.DSN())
	db.MustExec(`CREATE TABLE refunds (cents integer)`)
	if err := migrations.Up(ctx, db.DB); err != nil {
		log.Fatal(err)
	}
	if led, err = ledger.Open(ctx, db, ledger.WithLogger(slog.New(slog.DiscardHandler))); err != nil {
		log.Fatal(err)
	}
	return led, db, func() { _ = errors.Join(led.Close(), db.Close(), server.Close()) }
}

var refund = ledger.Action{Tenant: "acme", Key: "refund:SO-10884", EntityKey: "order:SO-10884", Name: "refund"}

func payBack(ctx context.Context, tx *sqlx.Tx) (any, error) {
	_, err := tx.ExecContext(ctx, `INSERT INTO refunds VALUES (500)`)
	return map[string]int{"cents": 500}, err
}

func ExampleLedger_Apply() {
	ctx := context.Background()
	led, _, closeAll := openShop(ctx)
	defer closeAll()

	for range 2 {
		receipt, err := led.Apply(ctx, refund, payBack)
		fmt.Println(receipt.Disposition, string(receipt.Result), err)
	}
	// Output:
	// APPLIED {"cents":500} <nil>
	// DEDUP {"cents":500} <nil>
}

// A send times out although it went through. The next Call asks instead of
// sending again.
func ExampleLedger_Call() {
	ctx := context.Background()
	led, _, closeAll := openShop(ctx)
	defer closeAll()

	delivered := map[string]int{}
	send := func(_ context.Context, attempt ledger.Attempt) (any, error) {
		delivered[attempt.Key]++
		return nil, errors.New("timeout")
	}
	ask := func(_ context.Context, attempt ledger.Attempt) (any, bool, error) {
		return delivered[attempt.Key], delivered[attempt.Key] > 0, nil
	}
	notice := ledger.Action{Tenant: "acme", Key: "notify:SO-10884:v7", Name: "notify"}

	receipt, err := led.Call(ctx, notice, send, ledger.WithReconcile(ask))
	fmt.Println(receipt.Disposition, errors.Is(err, ledger.ErrOutcomeUnknown))
	receipt, err = led.Call(ctx, notice, send, ledger.WithReconcile(ask))
	fmt.Println(receipt.Disposition, err, "- messages delivered:", string(receipt.Result))
	// Output:
	// UNKNOWN true
	// APPLIED <nil> - messages delivered: 1
}

// A queue worker applies an action in its own transaction. The first delivery
// rolls back, so the second is no duplicate.
func ExampleLedger_ContextWithTx() {
	ctx := context.Background()
	led, db, closeAll := openShop(ctx)
	defer closeAll()

	for _, end := range []func(*sqlx.Tx) error{(*sqlx.Tx).Rollback, (*sqlx.Tx).Commit, (*sqlx.Tx).Commit} {
		tx := db.MustBegin()
		receipt, err := led.Apply(led.ContextWithTx(ctx, tx), refund, payBack)
		fmt.Println(receipt.Disposition, errors.Join(err, end(tx)))
	}
	// Output:
	// APPLIED <nil>
	// APPLIED <nil>
	// DEDUP <nil>
}

func ExampleLedger_RunPlan() {
	ctx := context.Background()
	led, _, closeAll := openShop(ctx)
	defer closeAll()

	notice := ledger.Action{Tenant: "acme", Key: "notify:SO-10884:v7", Name: "notify"}
	for _, outcome := range []error{ledger.NotApplied(errors.New("mailbox full")), nil} {
		send := func(context.Context, ledger.Attempt) (any, error) { return nil, outcome }
		_, err := led.RunPlan(ctx, "plan-7", ledger.ApplyStep(refund, payBack), ledger.CallStep(notice, send))
		fmt.Println(err)
	}

	page, err := led.Receipts(ctx, ledger.Query{Tenant: "acme", PlanID: "plan-7"})
	if err != nil {
		log.Panic(err)
	}
	for _, receipt := range page.Receipts {
		fmt.Println(receipt.Action, receipt.Disposition)
	}
	// Output:
	// plan "plan-7", step 2: action "notify:SO-10884:v7": mailbox full
	// <nil>
	// notify APPLIED
	// refund DEDUP
	// notify FAILED
	// refund APPLIED
}
