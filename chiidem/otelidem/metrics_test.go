package otelidem_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

const route = " http.route=/orders/{id}"

var errSecret = errors.New(secret)

func TestRequestsAreCountedByOutcomeAndRoutePattern(t *testing.T) {
	a := newApp(t, create)
	a.post("/orders/1", "a", 201)
	a.post("/orders/2", "b", 201)
	a.post("/orders/1", "a", 201)
	a.post("/orders/3", "a", 409)
	a.post("/nowhere/", "c", 404)

	want := series{
		"http.route=/orders/{id} outcome=stored":               2,
		"http.route=/orders/{id} outcome=replayed":             1,
		"http.route=/orders/{id} outcome=idempotency_conflict": 1,
		"outcome=released":                                     1,
	}
	a.want("chiidem.requests", want)
	a.want("chiidem.request.duration", want)
	a.want("chiidem.faults", nil)
}

func TestActionsAreCountedByOutcomeNameAndRoutePattern(t *testing.T) {
	a := newApp(t, func(a *app, w http.ResponseWriter, r *http.Request) {
		if _, err := a.ledger.Apply(r.Context(), action("refund"), succeed); err != nil {
			chiidem.WriteError(w, r, err)
		}
	})
	for _, key := range []string{"a", "b", "c"} {
		a.post("/orders/1", key, 200)
	}
	_, err := a.ledger.Apply(t.Context(), action("restock"), func(context.Context, *sqlx.Tx) (any, error) { return nil, errSecret })
	if !errors.Is(err, errSecret) {
		t.Fatal(err)
	}

	want := series{
		"action.name=refund" + route + " outcome=applied": 1,
		"action.name=refund" + route + " outcome=dedup":   2,
		"action.name=restock outcome=failed":              1,
	}
	a.want("chiidem.actions", want)
	a.want("chiidem.action.duration", want)
	a.want("chiidem.outcomes.unknown", nil)
}

func TestAnUnknownOutcomeIsCountedOnceHoweverOftenItIsMet(t *testing.T) {
	a := newApp(t, func(a *app, w http.ResponseWriter, r *http.Request) {
		_, err := a.ledger.Call(r.Context(), action("mail"), func(context.Context, ledger.Attempt) (any, error) { return nil, errSecret })
		chiidem.WriteError(w, r, err)
	})
	for range 3 {
		a.post("/orders/1", "a", 409)
	}

	const mail = "action.name=mail" + route
	a.want("chiidem.outcomes.unknown", series{mail + " outcome=unknown": 1})
	a.want("chiidem.actions", series{mail + " outcome=unknown": 1, mail + " outcome=outcome_unknown": 2})
	a.want("chiidem.faults", series{mail + " kind=action outcome=unknown": 1})
}

func TestTheGaugesFollowUnknownOutcomesUntilTheyAreSettled(t *testing.T) {
	a := newApp(t, create)
	sweep := func(open float64, least, most time.Duration) {
		t.Helper()
		if _, err := a.ledger.Sweep(t.Context()); err != nil {
			t.Fatal(err)
		}
		a.want("chiidem.unknowns.open", series{"": open})
		if age, _ := a.read("chiidem.unknowns.oldest_age"); len(age) != 1 || age[""] < least.Seconds() || age[""] > most.Seconds() {
			t.Errorf("the oldest has the age %v, want %v to %v", age, least, most)
		}
	}
	settle := func(name string) {
		t.Helper()
		if _, err := a.ledger.Resolve(t.Context(), secret, action(name).Key, ledger.Resolution{Reason: "asked"}); err != nil {
			t.Fatal(err)
		}
	}
	sweep(0, 0, 0)
	for _, name := range []string{"old", "new"} {
		_, _ = a.ledger.Call(t.Context(), action(name), func(context.Context, ledger.Attempt) (any, error) { return nil, errSecret })
	}
	a.db.MustExec(`UPDATE chiidem_actions SET started_at = started_at - interval '2 hours' WHERE action = 'old'`)
	sweep(2, 2*time.Hour, 3*time.Hour)
	settle("old")
	sweep(1, time.Microsecond, time.Hour)
	settle("new")
	sweep(0, 0, 0)
}

func TestACallThatPanicsIsAnUnknownOutcome(t *testing.T) {
	a := newApp(t, create)
	defer func() {
		if recover() == nil {
			t.Error("the panic did not travel on")
		}
		a.want("chiidem.outcomes.unknown", series{"action.name=mail outcome=unknown": 1})
	}()
	_, _ = a.ledger.Call(t.Context(), action("mail"), func(context.Context, ledger.Attempt) (any, error) { panic(secret) })
}

func TestLostLeasesAreCountedByRoutePattern(t *testing.T) {
	a := newApp(t, func(a *app, w http.ResponseWriter, r *http.Request) {
		if !chiidem.IsTakeover(r.Context()) {
			// As if another owner had taken the claim, and died.
			a.db.MustExec(`UPDATE chiidem_requests SET owner = '11111111-1111-1111-1111-111111111111', lease_until = created_at`)
		}
		w.WriteHeader(http.StatusCreated)
	})
	a.post("/orders/1", "a", 409)
	a.post("/orders/1", "a", 201)
	a.want("chiidem.leases.lost", series{"http.route=/orders/{id} outcome=lost": 1, "http.route=/orders/{id} outcome=taken_over": 1})
}

func TestAHandlersErrorIsAFault(t *testing.T) {
	a := newApp(t, func(_ *app, w http.ResponseWriter, r *http.Request) { chiidem.WriteError(w, r, errSecret) })
	a.post("/orders/1", "a", 500)
	a.want("chiidem.faults", series{"http.route=/orders/{id} kind=error outcome=internal_error": 1})
}

func TestBatchSizesAddUpToTheWork(t *testing.T) {
	const requests, saves = 40, "outcome=ok statement=requests_save"
	a := newApp(t, create)
	var posts sync.WaitGroup
	for i := range requests {
		posts.Go(func() { a.post("/orders/1", fmt.Sprint(i), 201) })
	}
	posts.Wait()

	// A batch is reported just after its callers have their answers.
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(time.Millisecond) {
		batches, sizes := a.read("chiidem.batch.size")
		trips, seconds := a.read("chiidem.batch.duration")
		if sizes[saves] == requests && trips[saves] == batches[saves] && seconds[saves] > 0 {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("batches %v of sizes %v; round trips %v of seconds %v", batches, sizes, trips, seconds)
		}
	}
}

func TestDeletedRecordsAreCounted(t *testing.T) {
	a := newApp(t, create)
	a.post("/orders/1", "a", 201)
	a.post("/orders/1", "b", 201)
	if _, err := a.ledger.Purge(t.Context(), secret); err != nil {
		t.Fatal(err)
	}
	a.want("chiidem.sweep.deleted", series{"": 2})
}
