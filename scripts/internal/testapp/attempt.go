package testapp

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

// attempt is one run of the handler. Its id is that of the effect it may have.
type attempt struct {
	*App
	Op
	Twist
	id string
}

func (a *App) serveOp(w http.ResponseWriter, r *http.Request) {
	at := &attempt{App: a, Twist: twistOf(r), id: rand.Text()}
	if err := json.NewDecoder(r.Body).Decode(&at.Op); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	twist := at.Twist
	if twist.Step > 0 {
		at.Twist = Twist{}
	}
	at.reach(Claimed)
	var effect string
	var err error
	if at.Mode == Planned { // first, so that a failure of the order takes the plan along
		err = at.submit(r.Context(), twist)
	}
	if err == nil {
		effect, err = at.run(r.Context())
	}
	result := Result{Effect: effect, Padding: strings.Repeat("x", at.Padding)}
	// The outer action may have been settled without its effect getting so far.
	if err == nil && at.Inner != "" {
		result.Inner, err = at.inner("").run(r.Context())
	}
	at.reach(Returned)
	if err != nil {
		chiidem.WriteError(w, r, err)
		return
	}
	if chiidem.Tx(r.Context()) != nil {
		result.Run = at.id
	}
	if chiidem.IsTakeover(r.Context()) {
		w.Header().Set("Takeover", "true")
	}
	writeJSON(w, result)
}

func (at *attempt) reach(point Point) {
	if at.HaltAt == point {
		at.halt()
	}
}

// run returns the ID of the operation's effect.
func (at *attempt) run(ctx context.Context) (effect string, err error) {
	action := ledger.Action{Tenant: at.Tenant, Key: at.Key, EntityKey: at.Entity, Name: string(at.Mode)}
	var receipt ledger.Receipt
	switch {
	case at.Mode == Transaction, at.Mode == Planned:
		return at.id, at.write(ctx, chiidem.Tx(ctx))
	case at.Mode == Slow:
		paid, err := at.tellProvider("/pay", at.payment())
		time.Sleep(at.Work)
		return paid.Effect, err
	case at.Mode.IsCall():
		receipt, err = at.call(ctx, action)
	case at.Mode.IsAction():
		receipt, err = at.Ledger.Apply(ctx, action, func(ctx context.Context, tx *sqlx.Tx) (any, error) {
			if err := at.write(ctx, tx); err != nil {
				return nil, err
			}
			return at.finish(ctx, at.id)
		})
	default:
		return at.id, at.writeAndCommit(ctx)
	}
	if err != nil {
		return "", err
	}
	if len(receipt.Result) == 0 && at.Mode.IsCall() { // it could not be kept
		found, err := at.tellProvider("/find", at.payment())
		return found.Effect, err
	}
	err = json.Unmarshal(receipt.Result, &effect)
	return effect, err
}

// finish is the rest of an action's effect that has acted.
func (at *attempt) finish(ctx context.Context, effect string) (any, error) {
	if at.Inner != "" {
		if _, err := at.inner(at.InnerFail).run(ctx); err != nil {
			if at.Mode.IsCall() && at.Inner.IsCall() && at.InnerFail == Declined {
				at.note("a Call paid and returned an inner Call's NotApplied")
			}
			return nil, err
		}
	}
	return at.spoil("an effect", at.Fail, effect)
}

func (at *attempt) inner(fail Failure) *attempt {
	return &attempt{App: at.App, Op: at.InnerOp(), Twist: Twist{Fail: fail}, id: rand.Text()}
}

// write ignores the end of its context, as careless handlers do, so that the
// library's own checks have to stop a stale owner.
func (at *attempt) write(ctx context.Context, tx *sqlx.Tx) error {
	ctx = context.WithoutCancel(ctx)
	if err := writeHalf(ctx, tx, at.id, at.Op); err != nil {
		return err
	}
	at.reach(Inside)
	time.Sleep(at.Work)
	if err := writeHalf(ctx, tx, at.id, at.Op); err != nil {
		return err
	}
	at.reach(Acted)
	if at.Fail != "" && !slices.Contains(Panics, at.Fail) {
		return at.Fail.err()
	}
	return nil
}

func (at *attempt) writeAndCommit(ctx context.Context) error {
	tx, err := at.DB.BeginTxx(context.WithoutCancel(ctx), nil)
	if err != nil {
		return err
	}
	defer tx.Rollback()
	if err := at.write(ctx, tx); err != nil {
		return err
	}
	return tx.Commit()
}

func (at *attempt) payment() payment {
	return payment{
		Effect: Effect{ID: at.id, Tenant: at.Tenant, Key: at.Key, Entity: at.Entity, By: at.config.Name, Start: now(), Proposed: now()},
		Dedup:  at.Mode == Repeat, Valid: now(),
	}
}

func (at *attempt) call(ctx context.Context, action ledger.Action) (ledger.Receipt, error) {
	p := at.payment()
	var options []ledger.CallOption
	if at.Mode == Repeat {
		options = append(options, ledger.WithSafeRepeat())
	}
	if at.Mode == Reconcile {
		options = append(options, ledger.WithReconcile(func(_ context.Context, a ledger.Attempt) (any, bool, error) {
			if at.Fail == Unasked {
				return nil, false, at.Fail.err()
			}
			found, err := at.tellProvider("/ask", payment{AttemptKey: a.Key})
			if err != nil {
				return nil, false, err
			}
			p.Valid = found.Valid
			result, err := at.spoil("a reconciler", at.ReconcileFail, found.Effect)
			return result, found.Effect != "", err
		}))
	}
	return at.Ledger.Call(ctx, action, func(ctx context.Context, a ledger.Attempt) (any, error) {
		p.AttemptKey, p.Start = a.Key, now()
		effect, err := at.pay(p)
		if err != nil {
			return nil, err
		}
		return at.finish(ctx, effect)
	}, options...)
}

// pay, like write, goes on after its lease is lost.
func (at *attempt) pay(p payment) (effect string, err error) {
	at.reach(Inside)
	time.Sleep(at.Work)
	if at.Fail == Declined {
		return "", ledger.NotApplied(at.Fail.err())
	}
	if at.Fail == Unsent {
		return "", at.Fail.err()
	}
	paid, err := at.tellProvider("/pay", p)
	at.reach(Acted)
	switch {
	case err != nil:
		return "", err
	case at.Fail == Unheard:
		return "", at.Fail.err()
	case paid.Effect == "":
		return "", ledger.NotApplied(Declined.err())
	}
	return paid.Effect, nil
}

func (a *App) tellProvider(path string, p payment) (v verdict, err error) {
	body, _ := json.Marshal(p) // strings and numbers always encode
	response, err := a.client.Post(a.config.ProviderURL+path, "application/json", bytes.NewReader(body))
	if err != nil {
		return v, err
	}
	defer response.Body.Close()
	err = json.NewDecoder(response.Body).Decode(&v)
	return v, err
}
