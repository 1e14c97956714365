package ledger_test

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/canonical"
	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/ledgertest"
)

// patience is for waits that must not run out, however loaded the machine.
const patience = time.Minute

var errBoom = errors.New("boom")

// world is a database with a table of effects, on which ledgers can be opened.
type world struct {
	*testing.T
	dsn string
	db  *sqlx.DB // the test's own
}

func newWorld(t *testing.T) *world {
	t.Helper()
	t.Parallel()
	w := &world{T: t, dsn: ledgertest.DSN(t)}
	w.db = w.connect(4)
	w.db.MustExec(`CREATE TABLE effects (name text NOT NULL)`)
	return w
}

func (w *world) connect(size int) *sqlx.DB {
	db, err := sqlx.Open(driverName, w.dsn)
	w.ok(err)
	db.SetMaxOpenConns(size)
	db.SetMaxIdleConns(size)
	w.Cleanup(func() { db.Close() })
	return db
}

// open starts an instance with a pool of its own.
func (w *world) open(options ...ledger.Option) *ledger.Ledger {
	return w.openOn(w.connect(8), options...)
}

func (w *world) openOn(db *sqlx.DB, options ...ledger.Option) *ledger.Ledger {
	w.Helper()
	led, err := ledger.Open(w.Context(), db, append([]ledger.Option{
		ledger.WithLogger(slog.New(slog.DiscardHandler)), ledger.WithSweepInterval(0), ledger.WithTimeout(patience),
	}, options...)...)
	w.ok(err)
	w.Cleanup(func() { led.Close() })
	return led
}

func (w *world) ok(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *world) is(err, want error) {
	w.Helper()
	if !errors.Is(err, want) {
		w.Fatalf("got error %v, want %v", err, want)
	}
}

func (w *world) count(from string) (n int) {
	w.Helper()
	w.ok(w.db.Get(&n, "SELECT count(*) FROM "+from))
	return n
}

func (w *world) wantRows(from string, want int) {
	w.Helper()
	if got := w.count(from); got != want {
		w.Fatalf("%s: %d rows, want %d", from, got, want)
	}
}

// gets returns a check that a proposal ended in d, with an error that is want.
func (w *world) gets(d ledger.Disposition, want error) func(ledger.Receipt, error) ledger.Receipt {
	return func(r ledger.Receipt, err error) ledger.Receipt {
		w.Helper()
		if r.Disposition != d || !errors.Is(err, want) {
			w.Fatalf("got %q, %v; want %q, %v", r.Disposition, err, d, want)
		}
		return r
	}
}

// history returns the dispositions of a key of tenant acme, oldest first.
func (w *world) history(key string) (all string) {
	w.Helper()
	w.ok(w.db.Get(&all, `SELECT coalesce(string_agg(disposition, ' ' ORDER BY at, id), '') FROM chiidem_receipts
		WHERE tenant = 'acme' AND idempotency_key = '`+key+`'`))
	return all
}

func (w *world) wantHistory(key, want string) {
	w.Helper()
	if got := w.history(key); got != want {
		w.Fatalf("receipts of %s: %q, want %q", key, got, want)
	}
}

func (w *world) until(what string, holds func() bool) {
	w.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			w.Fatalf("gave up waiting until %s", what)
		}
	}
}

// lapse makes every owner look dead, as if its process had frozen.
func (w *world) lapse() {
	w.db.MustExec(`UPDATE chiidem_requests SET lease_until = 'epoch'`)
	w.db.MustExec(`UPDATE chiidem_leases SET lease_until = 'epoch'`)
	w.db.MustExec(`UPDATE chiidem_actions SET lease_until = 'epoch' WHERE lease_until IS NOT NULL`)
}

// lock runs a statement in a transaction, and so holds its locks until unlock.
func (w *world) lock(statement string) (unlock func()) {
	tx := w.db.MustBegin()
	w.Cleanup(func() { tx.Rollback() })
	tx.MustExec(statement)
	return func() { tx.Rollback() }
}

func together(n int, do func(i int)) {
	var wg sync.WaitGroup
	start := make(chan struct{})
	for i := range n {
		wg.Go(func() {
			<-start
			do(i)
		})
	}
	close(start)
	wg.Wait()
}

func action(key, entity string) ledger.Action {
	return ledger.Action{Tenant: "acme", Key: key, EntityKey: entity, Name: "refund"}
}

func insert(ctx context.Context, tx *sqlx.Tx) (any, error) {
	_, err := tx.ExecContext(ctx, `INSERT INTO effects VALUES ('done')`)
	return "done", err
}

func insertThenFail(ctx context.Context, tx *sqlx.Tx) (any, error) {
	if _, err := insert(ctx, tx); err != nil {
		return nil, err
	}
	return nil, errBoom
}

func send(context.Context, ledger.Attempt) (any, error)    { return "sent", nil }
func timeOut(context.Context, ledger.Attempt) (any, error) { return nil, errBoom }

func (w *world) neverSend(context.Context, ledger.Attempt) (any, error) {
	w.Error("an effect ran that must not")
	return nil, errBoom
}

// stall starts a Call whose effect waits. finish lets it return err, and gives
// the Call's outcome.
func (w *world) stall(led *ledger.Ledger, a ledger.Action) (ctx context.Context, finish func(err error) (ledger.Receipt, error)) {
	w.Helper()
	inside, outcome, done := make(chan context.Context), make(chan error, 1), make(chan struct{})
	var r ledger.Receipt
	var callErr error
	go func() {
		defer close(done)
		r, callErr = led.Call(context.Background(), a, func(ctx context.Context, _ ledger.Attempt) (any, error) {
			inside <- ctx
			return "late", <-outcome
		})
	}()
	select {
	case ctx = <-inside:
	case <-done:
		w.Fatalf("the effect did not run: %v", callErr)
	}
	return ctx, func(err error) (ledger.Receipt, error) {
		outcome <- err
		<-done
		return r, callErr
	}
}

func request(key, body string) ledger.Request {
	return ledger.Request{
		Tenant: "acme", Key: key, Scope: "POST /orders", Route: "POST /orders", TTL: time.Hour,
		Fingerprint: canonical.Request{Body: []byte(body)}.Fingerprint(),
	}
}

func (w *world) claim(led *ledger.Ledger, req ledger.Request) *ledger.Claim {
	w.Helper()
	c, _, err := led.Claim(w.Context(), req)
	if c == nil {
		w.Fatalf("no claim on %q: %v", req.Key, err)
	}
	return c
}

func (w *world) store(led *ledger.Ledger, req ledger.Request, body string) {
	w.Helper()
	w.ok(w.claim(led, req).Save(w.Context(), response(body)))
}

func response(body string) ledger.Response { return ledger.Response{Status: 201, Body: []byte(body)} }

func (w *world) wantReplay(led *ledger.Ledger, req ledger.Request, body string) {
	w.Helper()
	if _, stored, err := led.Claim(w.Context(), req); stored == nil || string(stored.Body) != body {
		w.Fatalf("no replay of %.20q for %q: %v", body, req.Key, err)
	}
}

func (w *world) wantRefusal(led *ledger.Ledger, req ledger.Request, want error) {
	w.Helper()
	_, _, err := led.Claim(w.Context(), req)
	w.is(err, want)
}

// recording keeps the events of one kind.
type recording struct {
	mu     sync.Mutex
	events []ledger.Event
}

func (r *recording) of(kind ledger.EventKind) ledger.Option {
	return ledger.WithObserver(func(_ context.Context, e ledger.Event) {
		r.mu.Lock()
		defer r.mu.Unlock()
		if e.Kind == kind {
			r.events = append(r.events, e)
		}
	})
}

func (r *recording) all() []ledger.Event {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.events)
}

func (r *recording) outcomes() (outcomes []string) {
	for _, e := range r.all() {
		outcomes = append(outcomes, e.Outcome)
	}
	return outcomes
}

// refuse makes the database turn down the writes to table that leave a row
// where condition holds, until allow.
func (w *world) refuse(table, condition string) (allow func()) {
	w.db.MustExec("ALTER TABLE " + table + " ADD CONSTRAINT refused CHECK (NOT (" + condition + ")) NOT VALID")
	return func() { w.db.MustExec("ALTER TABLE " + table + " DROP CONSTRAINT refused") }
}
