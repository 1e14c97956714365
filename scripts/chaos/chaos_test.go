package main

import (
	"cmp"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

func TestMain(m *testing.M) {
	testapp.ServeIfChild()
	m.Run()
}

func short(program string) config {
	c := defaults()
	c.program, c.seed, c.ops, c.faults, c.clients = program, 1, 1500, 20, 24
	c.limit = 8 * time.Minute
	return c
}

// tame is a short run whose handlers and callbacks are all well behaved.
func tame(program string) config {
	c := short(program)
	c.modes = slices.DeleteFunc(c.modes, func(m testapp.Mode) bool { return m == testapp.Slow || m == testapp.Planned })
	c.nesting, c.effectPanics, c.reconcilerPanics, c.observerPanics, c.loggerPanics = false, nil, nil, 0, 0
	return c
}

func mustRun(t *testing.T, c config) *report {
	t.Helper()
	r, err := run(t.Context(), c, t.Output())
	if err != nil {
		t.Fatal(err)
	}
	r.print(t.Output())
	return r
}

func self(t *testing.T) string {
	t.Helper()
	program, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	return program
}

func TestGuaranteesHoldUnderFaults(t *testing.T) {
	r := mustHold(t, short(self(t)))
	for _, mishap := range []string{
		"an effect panicked", "an effect returned a typed nil error", "an effect returned a result that panics",
		"a reconciler panicked", "a reconciler returned a typed nil error", "a reconciler returned a result that panics",
		"an observer panicked", "a logger panicked", "a Call paid and returned an inner Call's NotApplied",
	} {
		if r.mishaps[mishap] == 0 {
			t.Errorf("it never happened that %s", mishap)
		}
	}
}

func mustHold(t *testing.T, c config) *report {
	t.Helper()
	r := mustRun(t, c)
	for promise := range r.violations {
		t.Errorf("broken: %s", promise)
	}

	// A run in which nothing went wrong would show nothing.
	borrowed := os.Getenv("TEST_DATABASE_URL") != "" && c.release == ""
	for _, deck := range c.decks {
		for _, f := range deck {
			if spared := borrowed && f.name == crash.name; (r.faults[f.name] == 0) != spared {
				t.Errorf("%s: %d times", f.name, r.faults[f.name])
			}
		}
	}
	for _, f := range r.followers {
		if f.live == 0 {
			t.Errorf("%v read nothing under load", f)
		}
	}
	for what, n := range map[string]int{
		"replay": r.answers[replayed], "takeover": r.answers[takenOver], "unanswered request": r.answers[testapp.NoAnswer],
		"DEDUP": r.receipts["DEDUP"], "FAILED": r.receipts["FAILED"], "UNKNOWN": r.receipts["UNKNOWN"],
	} {
		if n == 0 {
			t.Errorf("the run had no %s", what)
		}
	}
	return r
}

// An edit replaces one piece of the library's source.
type edit struct{ file, old, with string }

var mutants = []struct {
	name   string
	edits  []edit
	mode   testapp.Mode
	fault  fault
	breaks []check
}{
	{
		name: "owner check", mode: testapp.Transaction, fault: freeze, breaks: []check{oneEffect, sameBytes},
		edits: []edit{
			{"ledger/internal/store/requests_save.go", "WHERE r.owner = @owner", "WHERE true"},
			{"ledger/internal/store/requests_save.go", "owner != c.Owner", "owner == uuid.Nil"},
		},
	},
	{
		name: "dedup check", mode: testapp.Apply, fault: kill, breaks: []check{oneEffect, oneReceipt},
		edits: []edit{
			{"ledger/action_lookup.go", "found, err := p.findPrior(ctx)", "found, err := store.Prior{}, sql.ErrNoRows"},
			{"ledger/internal/store/actions_apply.go", "free + `\n\tON CONFLICT DO NOTHING",
				"free + ` ON CONFLICT (tenant, idempotency_key) DO UPDATE SET receipt_id = excluded.receipt_id"},
		},
	},
	{
		name: "plan's transaction", mode: testapp.Planned, fault: kill, breaks: []check{plansFinish},
		edits: []edit{{"ledger/plan_submit.go", "s, explain = store.In(t.tx), inTx", "explain = inTx"}},
	},
	{
		name: "entity lock", mode: testapp.Apply, fault: kill, breaks: []check{noOverlap},
		edits: []edit{{"ledger/action_propose.go", `l.lockFor("entity", a.Tenant, a.EntityKey)`, "0"}},
	},
}

func TestCheckerCatchesALibraryWithoutIts(t *testing.T) {
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			c := tame(buildMutant(t, m.edits))
			c.modes, c.decks, c.ops, c.faults = []testapp.Mode{m.mode}, [][]fault{{m.fault}}, 300, 3
			mustBreak(t, c, m.breaks...)
		})
	}
}

// mustBreak tries several seeds, since a fault catches a handler at work only most of the time.
func mustBreak(t *testing.T, c config, missed ...check) {
	t.Helper()
	for ; len(missed) > 0 && c.seed <= 20; c.seed++ {
		r := mustRun(t, c)
		missed = slices.DeleteFunc(slices.Clone(missed), func(c check) bool { return len(r.violations[c.promise]) > 0 })
	}
	for _, c := range missed {
		t.Errorf("the checker still says that %s", c.promise)
	}
}

// buildMutant builds this command on an edited library, and leaves the source as it is.
func buildMutant(t *testing.T, edits []edit) (program string) {
	t.Helper()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	dir, replaced := t.TempDir(), map[string]string{}
	for _, e := range edits {
		original, err := filepath.Abs(filepath.Join("../..", e.file))
		must(err)
		source, err := os.ReadFile(cmp.Or(replaced[original], original))
		must(err)
		if n := strings.Count(string(source), e.old); n != 1 {
			t.Fatalf("%s has %q %d times instead of once: bring the mutant up to date", e.file, e.old, n)
		}
		replaced[original] = filepath.Join(dir, filepath.Base(e.file))
		must(os.WriteFile(replaced[original], []byte(strings.Replace(string(source), e.old, e.with, 1)), 0o600))
	}
	overlay, err := json.Marshal(struct{ Replace map[string]string }{replaced})
	must(err)
	overlayFile, program := filepath.Join(dir, "overlay.json"), filepath.Join(dir, "mutant")
	must(os.WriteFile(overlayFile, overlay, 0o600))
	build := exec.CommandContext(t.Context(), "go", "build", "-buildvcs=false", "-overlay", overlayFile, "-o", program, ".")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("build the mutant: %v\n%s", err, output)
	}
	return program
}
