//go:build !released

package testapp

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"log"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

// stepPayload is all that an executor knows of a step.
type stepPayload struct {
	Op
	Submitted int64
}

// submit adds the operation's plan to the request's transaction. A twist for one
// of its steps stays in this process, and is used once.
func (at *attempt) submit(ctx context.Context, twist Twist) error {
	var actions []ledger.Action
	for i, step := range at.Steps() {
		payload, _ := json.Marshal(stepPayload{step, now()}) // strings and numbers always encode
		actions = append(actions, ledger.Action{Tenant: step.Tenant, Key: step.Key, EntityKey: step.Entity, Name: string(step.Mode), Payload: payload})
		if twist.Step == i+1 {
			at.twists.Store([2]string{step.Tenant, step.Key}, twist)
		}
	}
	return at.Ledger.Submit(ctx, at.Key, actions...)
}

func (a *App) planOptions() []ledger.Option {
	return []ledger.Option{ledger.WithPlanRetries(100, 10*time.Millisecond), ledger.WithObserver(func(_ context.Context, e ledger.Event) {
		if e.Kind != ledger.EventAction {
			return
		}
		if _, halts := a.recorded.LoadAndDelete([2]string{e.Tenant, e.Key}); halts {
			a.halt()
		}
	})}
}

// execute runs plans until the ledger closes.
func (a *App) execute() {
	err := a.Ledger.Execute(context.Background(),
		ledger.HandleApply(string(Apply), a.applyStep),
		ledger.HandleCall(string(Resolve), a.callStep),
		ledger.HandleCall(string(Repeat), a.callStep, ledger.WithSafeRepeat()),
		ledger.HandleCall(string(Reconcile), a.callStep, ledger.WithReconcile(func(_ context.Context, asked ledger.Attempt) (any, bool, error) {
			found, err := a.tellProvider("/ask", payment{AttemptKey: asked.Key})
			return found.Effect, found.Effect != "", err
		})))
	if err != nil {
		log.Print("testapp: ", err)
	}
}

func (a *App) attemptAt(action ledger.Action) (at *attempt, submitted int64, err error) {
	var payload stepPayload
	err = json.Unmarshal(action.Payload, &payload)
	name := [2]string{action.Tenant, action.Key}
	stored, _ := a.twists.LoadAndDelete(name)
	twist, _ := stored.(Twist)
	if twist.HaltAt == Recorded {
		a.recorded.Store(name, true)
	}
	return &attempt{App: a, Op: payload.Op, Twist: twist, id: rand.Text()}, payload.Submitted, err
}

func (a *App) applyStep(ctx context.Context, tx *sqlx.Tx, action ledger.Action) (any, error) {
	at, _, err := a.attemptAt(action)
	if err == nil {
		err = at.write(ctx, tx)
	}
	if err != nil {
		return nil, err
	}
	return at.finish(ctx, at.id)
}

func (a *App) callStep(ctx context.Context, attempt ledger.Attempt, action ledger.Action) (any, error) {
	at, submitted, err := a.attemptAt(action)
	if err != nil {
		return nil, err
	}
	p := at.payment()
	p.AttemptKey, p.Proposed, p.Undated = attempt.Key, submitted, true
	effect, err := at.pay(p)
	if err != nil {
		return nil, err
	}
	return at.finish(ctx, effect)
}
