package ledger_test

import (
	"context"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chiidem/idempotency/ledger"
)

func TestOpenTakesANewerSchemaAndNamesTheCureForAnOlder(t *testing.T) {
	w := newWorld(t)
	w.db.MustExec(`INSERT INTO chiidem_goose_version (version_id, is_applied) VALUES (999, true)`)
	w.open()
	for _, age := range []string{`DELETE FROM chiidem_goose_version WHERE version_id > 0`, `DROP TABLE chiidem_goose_version`} {
		w.db.MustExec(age)
		if _, err := ledger.Open(t.Context(), w.db); err == nil || !strings.Contains(err.Error(), "ledgerctl migrate up") {
			t.Errorf("after %s: %v", age, err)
		}
	}
}

func TestOpenNamesAnOptionThatMakesNoSense(t *testing.T) {
	w := newWorld(t)
	for name, option := range map[string]ledger.Option{
		"WithLease": ledger.WithLease(0), "WithLockWait": ledger.WithLockWait(-1), "WithTimeout": ledger.WithTimeout(0),
		"WithSweepInterval": ledger.WithSweepInterval(-1), "WithLogger": ledger.WithLogger(nil),
		"WithObserver": ledger.WithObserver(nil), "option 1": nil,
	} {
		if _, err := ledger.Open(t.Context(), w.db, option); err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestCloseCountsTheSavesThatItLoses(t *testing.T) {
	w := newWorld(t)
	led := w.open(ledger.WithTimeout(2 * time.Second))
	c := w.claim(led, request("k", ""))
	w.db.MustExec(`ALTER TABLE chiidem_requests ADD CHECK (status IS NULL)`)
	w.is(c.Save(t.Context(), response("")), ledger.ErrUnavailable)
	if err := led.Close(); err == nil || !strings.Contains(err.Error(), "1 writes") {
		t.Fatal(err)
	}
}

func TestAnObserverHearsOfEveryActionsOutcome(t *testing.T) {
	w := newWorld(t)
	var mu sync.Mutex
	var heard []string
	led := w.open(ledger.WithLockWait(0), ledger.WithObserver(func(_ context.Context, e ledger.Event) {
		if e.Kind == ledger.EventAction && e.Name == "refund" && e.Route == "queue" {
			mu.Lock()
			defer mu.Unlock()
			heard = append(heard, e.Outcome)
		}
	}))
	ctx, strict := ledger.ContextWithOrigin(t.Context(), message("m")), action("a", "other")
	strict.Strict = true
	_, _ = led.Apply(ctx, action("a", ""), insertThenFail)
	_, _ = led.Apply(ctx, action("a", ""), insert)
	_, _ = led.Apply(ctx, action("a", ""), insert)
	_, _ = led.Apply(ctx, strict, insert)
	_, _ = led.Call(ctx, action("b", ""), timeOut)
	_, _ = led.Call(ctx, action("b", ""), send)
	_, finish := w.stall(led, action("c", "e"))
	_, _ = led.Call(ctx, action("d", "e"), send)
	_, _ = finish(nil)
	if want := []string{"failed", "applied", "dedup", "conflict", "unknown", "outcome_unknown", "entity_locked"}; !slices.Equal(heard, want) {
		t.Fatalf("heard %v, want %v", heard, want)
	}
}
