package main

import (
	"context"
	"errors"
	"strings"
	"sync"
	"testing"

	"github.com/chiidem/idempotency/ledger"
)

// leaveStuck submits a plan of two steps for each ID, whose second ends with its error.
func (w *world) leaveStuck(outcomes map[string]error) {
	ctx, stop := context.WithCancel(w.Context())
	var executor sync.WaitGroup
	defer executor.Wait()
	defer stop()
	executor.Go(func() {
		_ = w.led.Execute(ctx, ledger.HandleCall("refund", func(_ context.Context, _ ledger.Attempt, a ledger.Action) (any, error) {
			return nil, outcomes[a.Key]
		}))
	})
	for id := range outcomes {
		w.ok(w.led.Submit(ctx, id, refund("before "+id), refund(id)))
		_, err := w.led.WaitForPlan(ctx, "acme", id, patience)
		w.ok(err)
	}
}

func TestAnOperatorListsRetriesAndCancelsStuckPlans(t *testing.T) {
	w := newWorld(t)
	declined := ledger.Final(ledger.NotApplied(errors.New("=declined\x1b[2J")))
	w.leaveStuck(map[string]error{"done": nil, "mended": declined, "=dropped": declined, "unsure": errTimedOut})
	w.ok(w.led.Submit(t.Context(), "theirs", ledger.Action{Tenant: "other", Key: "k", Name: "refund"}))
	wantListed := func(want string, flags ...string) {
		t.Helper()
		var ids []string
		for _, p := range decode[ledger.Plan](w, append([]string{"plans"}, flags...)...) {
			ids = append(ids, p.ID)
		}
		if got := strings.Join(ids, " "); got != want {
			t.Errorf("plans %q: %q, want %q", flags, got, want)
		}
	}
	wantListed("=dropped mended unsure")
	wantListed("=dropped done mended unsure theirs", "--state", "all")
	wantListed("theirs", "--state", "Pending", "--tenant", "other")
	wantListed("=dropped", "--limit", "1")
	w.says(w.ctl("plans"), "acme unsure stuck 2/2 unsure")
	w.says(w.ctl("plans", "--format", "csv"), "acme,'=dropped,stuck,2,2,")

	shown := w.ctl("plan", "show", "--tenant", "acme", "mended")
	if w.says(shown, "Stuck at step 2 of 2", "plan retry", "declined", "1 before mended refund order:before mended done"); strings.Contains(shown, "\x1b") {
		t.Errorf("a handler's error reached the terminal as it was: %q", shown)
	}
	w.says(w.ctl("plan", "show", "--tenant", "acme", "unsure"), "may have happened", "ledgerctl resolve")
	w.says(w.ctl("plan", "show", "--tenant", "acme", "done"), "Done at")

	w.says(w.ctl("plan", "retry", "--tenant", "acme", "mended"), "mended pending")
	w.fails(exitUsage, "needs --yes", "plan", "cancel", "--tenant", "acme", "--reason", "left", "=dropped")
	w.says(w.ctl("plan", "cancel", "--tenant", "acme", "--reason", "the customer left", "--yes", "=dropped"), "cancelled", "the customer left")
	w.ctl("resolve", "--tenant", "acme", "--applied", "--reason", "asked", "unsure")
	wantListed("")
	w.says(w.ctl("plan", "show", "--tenant", "acme", "unsure"), "Pending at step 2 of 2")

	w.fails(exitFailure, `not found: plan "theirs"`, "plan", "show", "--tenant", "acme", "theirs")
	w.fails(exitUsage, "only a stuck plan", "plan", "retry", "--tenant", "acme", "done")
	w.fails(exitUsage, `not "lost"`, "plans", "--state", "lost")
	w.fails(exitUsage, "show, retry, cancel", "plan", "mended")
	w.says(w.ctl("help", "plan"), "plan retry ID")
}
