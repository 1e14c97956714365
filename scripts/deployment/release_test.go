package deployment

import (
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/migrations"
	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

func TestMain(m *testing.M) {
	testapp.ServeIfChild()
	m.Run()
}

var appModes = []testapp.Mode{
	testapp.Plain, testapp.Held, testapp.Transaction, testapp.Apply, testapp.Joined,
	testapp.Reconcile, testapp.Repeat, testapp.Resolve,
}

// The release makes the schema, and is at work while the work tree upgrades it.
func TestEachReleaseRunsBesideTheWorkTree(t *testing.T) {
	t.Parallel()
	tree, err := os.Executable()
	ok(t, err)
	for _, release := range testapp.BuildReleases(t) {
		t.Run(release.Commit, func(t *testing.T) {
			f := newFleet(t)
			old := f.spawn(t, release.Program, patience)
			ok(t, testapp.CreateTable(t.Context(), connect(t, f.config.DSN)))
			checkDone := f.write(t, old, "before the upgrade")
			finish := f.begin(t, old, newOp("during the upgrade", testapp.Reconcile))

			upgraded := f.spawn(t, tree, patience)
			current, latest, err := migrations.Status(t.Context(), connect(t, f.config.DSN).DB)
			if ok(t, err); current != latest {
				t.Fatalf("the schema is at version %d of %d", current, latest)
			}
			finish(upgraded)
			checkDone(upgraded)

			t.Run("it writes", func(t *testing.T) { f.checkPair(t, release.Program, old, upgraded) })
			t.Run("it reads", func(t *testing.T) { f.checkPair(t, tree, upgraded, old) })
			f.checkOneEffectEach(t)
		})
	}
}

// fleet is what servers of two releases share.
type fleet struct {
	config   testapp.Config
	provider *testapp.Provider
	client   *testapp.Client
}

func newFleet(t *testing.T) *fleet {
	f := &fleet{provider: testapp.StartProvider(), client: testapp.NewClient()}
	t.Cleanup(f.provider.Close)
	t.Cleanup(f.client.Hangup)
	f.config = testapp.Config{
		DSN: start(t, "").DSN(), ProviderURL: f.provider.URL(), Migrate: true,
		Pool: 8, LockWait: 20 * time.Millisecond, Timeout: patience, Sweep: time.Second,
	}
	return f
}

func (f *fleet) spawn(t *testing.T, program string, lease time.Duration) *testapp.Process {
	t.Helper()
	config := f.config
	config.Lease = lease
	server, err := testapp.Start(t.Context(), program, config)
	ok(t, err)
	t.Cleanup(func() { ok(t, server.Kill()) })
	return server
}

func newOp(tenant string, mode testapp.Mode) testapp.Op {
	return testapp.Op{Mode: mode, Tenant: tenant, Key: string(mode) + ":é", Entity: "entity of " + string(mode)}
}

func (f *fleet) want(t *testing.T, code string, to *testapp.Process, key string, op testapp.Op, twist testapp.Twist) testapp.Answer {
	t.Helper()
	a := f.client.Send(t.Context(), to.URL, key, op, twist)
	if a.Code != code {
		t.Fatalf("%+v under %q: got %s with %.300q, want %s", op, key, a.Code, a.Body, code)
	}
	return a
}

func (f *fleet) checkPair(t *testing.T, program string, writer, reader *testapp.Process) {
	t.Run("replays and dedups", func(t *testing.T) { f.write(t, writer, t.Name())(reader) })
	t.Run("waits", func(t *testing.T) {
		for _, mode := range appModes {
			f.begin(t, writer, newOp(t.Name(), mode))(reader)
		}
	})
	t.Run("lists and settles", func(t *testing.T) { f.checkLists(t, writer, reader) })
	// This also starts the writer's release, with its migrations.Up, on the new schema.
	t.Run("takes over", func(t *testing.T) { f.checkTakeover(t, program, reader) })
}

// write completes an operation in each mode, with a small response and a large
// one. check holds another server to them.
func (f *fleet) write(t *testing.T, writer *testapp.Process, tenant string) (check func(reader *testapp.Process)) {
	answers := map[testapp.Op]testapp.Answer{}
	for _, mode := range appModes {
		for _, padding := range []int{0, 200 << 10} {
			op := newOp(tenant, mode)
			op.Key, op.Padding = fmt.Sprint(op.Key, padding), padding
			answers[op] = f.want(t, testapp.OK, writer, op.Key, op, testapp.Twist{})
		}
	}
	return func(reader *testapp.Process) {
		for op, first := range answers {
			f.checkDone(t, reader, op, first)
		}
	}
}

func (f *fleet) checkDone(t *testing.T, reader *testapp.Process, op testapp.Op, first testapp.Answer) {
	t.Helper()
	if a := f.want(t, testapp.OK, reader, op.Key, op, testapp.Twist{}); !a.Replayed || a.Body != first.Body {
		t.Errorf("%+v: got %.100q, want a replay of %.100q", op, a.Body, first.Body)
	}
	other := op
	other.Padding++
	f.want(t, "idempotency_conflict", reader, op.Key, other, testapp.Twist{})
	if !op.Mode.IsAction() {
		return
	}
	if a := f.want(t, testapp.OK, reader, op.Key+" again", op, testapp.Twist{}); a.Replayed || a.Effect != first.Effect {
		t.Errorf("%+v: got the effect %s, want a duplicate of %s", op, a.Effect, first.Effect)
	}
}

// halt returns once an attempt has acted, and gives the way to its answer.
func (f *fleet) halt(t *testing.T, server *testapp.Process, op testapp.Op) <-chan testapp.Answer {
	t.Helper()
	answer := make(chan testapp.Answer, 1)
	go func() {
		answer <- f.client.Send(t.Context(), server.URL, op.Key, op, testapp.Twist{HaltAt: testapp.Acted})
	}()
	select {
	case <-server.Halted:
	case a := <-answer:
		t.Fatalf("%+v did not act: %+v", op, a)
	}
	return answer
}

// begin leaves op in flight. finish has another server wait for its key, its
// action and its entity, and then lets it end.
func (f *fleet) begin(t *testing.T, writer *testapp.Process, op testapp.Op) (finish func(reader *testapp.Process)) {
	answer := f.halt(t, writer, op)
	return func(reader *testapp.Process) {
		f.want(t, "idempotency_in_progress", reader, op.Key, op, testapp.Twist{})
		if op.Mode.IsAction() {
			f.want(t, "entity_locked", reader, op.Key+" again", op, testapp.Twist{})
			for _, mode := range []testapp.Mode{testapp.Apply, testapp.Repeat} {
				neighbour := testapp.Op{Mode: mode, Tenant: op.Tenant, Key: "neighbour", Entity: op.Entity}
				f.want(t, "entity_locked", reader, neighbour.Key, neighbour, testapp.Twist{})
			}
		}
		ok(t, writer.Proceed())
		f.checkDone(t, reader, op, <-answer)
	}
}

func (f *fleet) checkLists(t *testing.T, writer, reader *testapp.Process) {
	applied, failed, unknown := newOp(t.Name(), testapp.Apply), newOp(t.Name(), testapp.Resolve), newOp(t.Name(), testapp.Reconcile)
	effect := f.want(t, testapp.OK, writer, "1", applied, testapp.Twist{}).Effect
	f.want(t, testapp.OK, writer, "2", applied, testapp.Twist{})
	f.client.Send(t.Context(), writer.URL, "3", failed, testapp.Twist{Fail: testapp.Declined}) // its code depends on the release
	f.want(t, "outcome_unknown", writer, "4", unknown, testapp.Twist{Fail: testapp.Unheard})

	receipts, err := f.client.Receipts(t.Context(), reader.URL, t.Name())
	ok(t, err)
	var got []string
	for _, r := range receipts {
		got = append(got, fmt.Sprintf("%s|%s|%s|%s|%s|%s", r.Disposition, r.Key, r.EntityKey, r.Action, r.Result, r.Error))
	}
	want := []string{
		"UNKNOWN|reconcile:é|entity of reconcile|reconcile|null|the attempt was unheard",
		"FAILED|resolve:é|entity of resolve|resolve|null|the attempt was declined",
		`DEDUP|apply:é|entity of apply|apply|"` + effect + `"|`,
		`APPLIED|apply:é|entity of apply|apply|"` + effect + `"|`,
	}
	if !slices.Equal(got, want) {
		t.Fatalf("the receipts are\n%q, want\n%q", got, want)
	}
	if open := f.unknowns(t, reader); len(open) != 1 || open[0].Key != unknown.Key || open[0].AttemptID != receipts[0].ID {
		t.Errorf("the unknown outcomes are %+v, want that of %+v", open, receipts[0])
	}
	f.want(t, testapp.OK, reader, "4", unknown, testapp.Twist{})
	if open := f.unknowns(t, writer); len(open) != 0 {
		t.Errorf("still unknown after reconciling: %+v", open)
	}
}

func (f *fleet) unknowns(t *testing.T, server *testapp.Process) []ledger.ActionRecord {
	t.Helper()
	open, err := f.client.Unknowns(t.Context(), server.URL, t.Name())
	ok(t, err)
	return open
}

func (f *fleet) checkTakeover(t *testing.T, program string, reader *testapp.Process) {
	doomed := f.spawn(t, program, 2*time.Second)
	var ops []testapp.Op
	for _, mode := range []testapp.Mode{testapp.Transaction, testapp.Apply, testapp.Reconcile, testapp.Repeat} {
		op := newOp(t.Name(), mode)
		f.halt(t, doomed, op)
		ops = append(ops, op)
	}
	ok(t, doomed.Kill())
	until(t, "the dead server's two Calls are listed", func() bool { return len(f.unknowns(t, reader)) == 2 })
	for _, op := range ops {
		var a testapp.Answer
		until(t, op.Key+" has a final answer", func() bool {
			a = f.client.Send(t.Context(), reader.URL, op.Key, op, testapp.Twist{})
			return !a.InvitesRetry()
		})
		if a.Code != testapp.OK || a.Replayed {
			t.Errorf("%+v: got %+v, want a new success", op, a)
		}
	}
}

func (f *fleet) checkOneEffectEach(t *testing.T) {
	effects, err := testapp.Effects(t.Context(), connect(t, f.config.DSN), f.provider)
	if ok(t, err); len(effects) == 0 {
		t.Error("nothing has happened")
	}
	seen := map[[2]string]bool{}
	for _, e := range effects {
		name := [2]string{e.Tenant, e.Key}
		if seen[name] || e.Torn {
			t.Errorf("a second effect, or half of one: %+v", e)
		}
		seen[name] = true
	}
}
