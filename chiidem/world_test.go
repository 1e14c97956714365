package chiidem_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"
	"github.com/lib/pq"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/ledgertest"
)

// patience is for waits that must not run out, however loaded the machine.
const patience = time.Minute

var errBoom = errors.New("boom")

// world is a database with a table of effects, a first instance on it, and a
// tenant that is the test's own.
type world struct {
	*testing.T
	*instance
	dsn    string
	db     *sqlx.DB
	tenant string
	runs   *atomic.Int64
}

func newWorld(t *testing.T, options ...ledger.Option) *world {
	t.Helper()
	t.Parallel()
	return newWorldOn(t, ledgertest.DSN(t), options...)
}

func newWorldOn(t *testing.T, dsn string, options ...ledger.Option) *world {
	t.Helper()
	w := &world{T: t, dsn: dsn, tenant: "acme", runs: new(atomic.Int64)}
	w.db = w.connect(2, &link{})
	w.db.MustExec(`CREATE TABLE effects (tenant text NOT NULL, name text UNIQUE DEFERRABLE INITIALLY DEFERRED)`)
	w.instance = w.open(8, options...)
	return w
}

var tenants atomic.Int64

// run is a subtest under a new tenant, which spares it a database of its own.
func (w *world) run(name string, test func(w *world)) {
	w.Run(name, func(t *testing.T) {
		sub := *w
		sub.T, sub.tenant, sub.runs = t, fmt.Sprint("tenant-", tenants.Add(1)), new(atomic.Int64)
		test(&sub)
	})
}

// instance is one process of a service, and all that its ledger has reported.
type instance struct {
	led  *ledger.Ledger
	link *link

	mu     sync.Mutex
	events []ledger.Event
	log    strings.Builder
}

func (w *world) open(poolSize int, options ...ledger.Option) *instance {
	w.Helper()
	in := &instance{link: &link{}}
	var err error
	in.led, err = ledger.Open(w.Context(), w.connect(poolSize, in.link), append([]ledger.Option{
		ledger.WithSweepInterval(0), ledger.WithTimeout(patience), ledger.WithLease(time.Hour),
		ledger.WithLogger(slog.New(slog.NewTextHandler(writerFunc(in.logged), &slog.HandlerOptions{Level: slog.LevelDebug}))),
		ledger.WithObserver(func(_ context.Context, e ledger.Event) {
			in.mu.Lock()
			defer in.mu.Unlock()
			in.events = append(in.events, e)
		}),
	}, options...)...)
	w.ok(err)
	w.Cleanup(func() {
		in.link.mend()
		in.led.Close()
	})
	return in
}

func (in *instance) middleware(options ...chiidem.Option) func(http.Handler) http.Handler {
	return chiidem.Middleware(in.led, tenantOf, options...)
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func (in *instance) logged(p []byte) (int, error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.log.Write(p)
}

func (in *instance) logText() string {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.log.String()
}

// event waits for the tenant's first event of this kind and outcome.
func (w *world) event(kind ledger.EventKind, outcome string) (found ledger.Event) {
	w.Helper()
	w.until(fmt.Sprintf("there is an event %s %s", kind, outcome), func() bool {
		w.mu.Lock()
		defer w.mu.Unlock()
		i := slices.IndexFunc(w.events, func(e ledger.Event) bool {
			return e.Kind == kind && e.Outcome == outcome && (e.Tenant == w.tenant || e.Tenant == "")
		})
		if i >= 0 {
			found = w.events[i]
		}
		return i >= 0
	})
	return found
}

func (w *world) ok(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func same[T comparable](w *world, what string, got, want T) {
	w.Helper()
	if got != want {
		w.Fatalf("%s: got %v, want %v", what, got, want)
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

func (w *world) wantRuns(n int64) {
	w.Helper()
	same(w, "runs of the handler", w.runs.Load(), n)
}

// rows counts the tenant's rows in a table that meet all conditions.
func (w *world) rows(table string, conditions ...string) (n int) {
	w.Helper()
	w.ok(w.db.Get(&n, "SELECT count(*) FROM "+table+" WHERE "+strings.Join(append(conditions, w.mine()), " AND ")))
	return n
}

func (w *world) wantRows(n int, table string, conditions ...string) {
	w.Helper()
	same(w, fmt.Sprint("rows in ", table, conditions), w.rows(table, conditions...), n)
}

func (w *world) mine() string { return "tenant = " + pq.QuoteLiteral(w.tenant) }

// lapse makes the tenant's owners look dead, as if their process had frozen.
func (w *world) lapse() {
	w.db.MustExec(`UPDATE chiidem_requests SET lease_until = 'epoch' WHERE ` + w.mine())
}

// expire ends the window of the tenant's keys.
func (w *world) expire() {
	w.db.MustExec(`UPDATE chiidem_requests SET expires_at = 'epoch' WHERE ` + w.mine())
}

// dispossess gives the tenant's claims to another owner.
func (w *world) dispossess() {
	w.db.MustExec(`UPDATE chiidem_requests SET owner = '00000000-0000-0000-0000-000000000001' WHERE ` + w.mine())
}

func (w *world) action(key, entity string) ledger.Action {
	return ledger.Action{Tenant: w.tenant, Key: key, EntityKey: entity, Name: "refund"}
}

func (w *world) insert(ctx context.Context, tx *sqlx.Tx) (any, error) {
	_, err := tx.ExecContext(ctx, `INSERT INTO effects (tenant) VALUES ($1)`, w.tenant)
	return "done", err
}

func (w *world) insertOnly(ctx context.Context, tx *sqlx.Tx) error {
	_, err := w.insert(ctx, tx)
	return err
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
