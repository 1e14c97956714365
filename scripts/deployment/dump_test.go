package deployment

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/migrations"
)

var dump = flag.Bool("dump", false, "write the newest schema's dump into testdata; never that of a released one")

// Each later dump is v1.sql after an upgrade, with a plan in every state.
func TestWhatEachLaterSchemaStoredStillWorks(t *testing.T) {
	t.Parallel()
	_, latest, err := migrations.Status(t.Context(), connect(t, start(t, "").DSN()).DB)
	ok(t, err)
	newest := fmt.Sprintf("testdata/v%d.sql", latest)
	if *dump {
		writeDump(t, newest)
	} else if _, err := os.Stat(newest); err != nil {
		t.Errorf("%v: run `go test ./scripts/deployment -run LaterSchema -dump`", err)
	}
	dumps, err := filepath.Glob("testdata/v[2-9].sql")
	ok(t, err)
	for _, file := range dumps {
		t.Run(filepath.Base(file), func(t *testing.T) {
			led := restore(t, file)
			checkReplays(t, led)
			checkReceipts(t, led)
			checkActions(t, led)
			checkPlans(t, led)
		})
	}
}

// storedPlans are named for what their second step is left as.
var storedPlans = map[string]ledger.PlanState{
	"done": ledger.PlanDone, "unhandled": ledger.PlanPending, "refused": ledger.PlanStuck, "unsure": ledger.PlanStuck, "cancelled": ledger.PlanCancelled,
}

func storedSteps(id, payload string) []ledger.Action {
	second := storedAction("second of "+id, payload)
	second.Name = id
	return []ledger.Action{{Tenant: "ac:mé", Key: "first of " + id, Name: "done"}, second}
}

// executeStored has the handler of each name end with its error, until stop.
func executeStored(t *testing.T, led *ledger.Ledger, outcomes map[string]error) (stop func()) {
	var handlers []ledger.Handler
	for name, outcome := range outcomes {
		handlers = append(handlers, ledger.HandleCall(name, func(_ context.Context, _ ledger.Attempt, a ledger.Action) (any, error) {
			return string(a.Payload), outcome
		}))
	}
	ctx, cancel := context.WithCancel(t.Context())
	var executor sync.WaitGroup
	executor.Go(func() {
		if err := led.Execute(ctx, handlers...); err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(executor.Wait)
	return func() {
		cancel()
		executor.Wait()
	}
}

func checkPlans(t *testing.T, led *ledger.Ledger) {
	ctx := t.Context()
	for id, state := range storedPlans {
		if p, err := led.Plan(ctx, "ac:mé", id); p.State != state || p.Step != 2 || p.OutcomeUnknown != (id == "unsure") || p.Steps[1].EntityKey != "order:7" {
			t.Errorf("%s: %+v, %v", id, p, err)
		}
		ok(t, led.Submit(ctx, id, storedSteps(id, `{"items":["é"],"total":1.5}`)...))
		if err := led.Submit(ctx, id, storedSteps(id, `{}`)...); !errors.Is(err, ledger.ErrConflict) {
			t.Errorf("%s with other steps: %v", id, err)
		}
	}
	ok(t, errOf(led.RetryPlan(ctx, "ac:mé", "refused")))
	ok(t, errOf(led.Resolve(ctx, "ac:mé", "second of unsure", ledger.Resolution{Reason: "asked"})))
	defer executeStored(t, led, map[string]error{"unhandled": nil, "refused": nil, "unsure": nil})()
	for _, id := range []string{"unhandled", "refused", "unsure"} {
		p, err := led.WaitForPlan(ctx, "ac:mé", id, patience)
		ok(t, err)
		page, err := led.Receipts(ctx, ledger.Query{Tenant: "ac:mé", Key: "second of " + id, Disposition: ledger.Applied})
		if p.State != ledger.PlanDone || len(page.Receipts) != 1 || string(page.Receipts[0].Result) != fmt.Sprintf("%q", storedBody) {
			t.Errorf("%s: %+v, with %+v, %v", id, p, page, err)
		}
	}
}

func writeDump(t *testing.T, file string) {
	ctx, dsn := t.Context(), start(t, "").DSN()
	first, err := os.ReadFile("testdata/v1.sql")
	ok(t, err)
	connect(t, dsn).MustExec(string(first))
	db := connect(t, dsn)
	ok(t, migrations.Up(ctx, db.DB))
	led := open(t, db, ledger.WithSweepInterval(0))

	refusal := ledger.Final(ledger.NotApplied(errors.New("declined")))
	stop := executeStored(t, led, map[string]error{"done": nil, "refused": refusal, "cancelled": refusal, "unsure": errors.New("timeout")})
	for id := range storedPlans {
		ok(t, led.Submit(ctx, id, storedSteps(id, storedBody)...))
		until(t, id+" has come to rest", func() bool {
			p, err := led.Plan(ctx, "ac:mé", id)
			return err == nil && p.Step == 2 && !p.Running
		})
	}
	stop()
	ok(t, errOf(led.CancelPlan(ctx, "ac:mé", "cancelled", "asked to")))

	script := client(t, db, nil, "pg_dump", "--inserts", "--no-owner", "--no-privileges", dsn)
	// Out go comments, psql's own commands, and a setting that older servers lack.
	script = regexp.MustCompile(`(?m)^(--|\\|SET transaction_timeout).*\n`).ReplaceAll(script, nil)
	script = regexp.MustCompile(`\n{3,}`).ReplaceAll(script, []byte("\n\n"))
	ok(t, os.WriteFile(file, []byte(strings.TrimSpace(string(script))+"\n"), 0o644))
}
