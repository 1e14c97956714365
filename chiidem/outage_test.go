package chiidem_test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/localpg"
	"github.com/chiidem/idempotency/migrations"
)

func TestNoClaimNoHandler(t *testing.T) {
	w := newWorld(t)
	s := w.orders(w.create)
	w.link.cut()
	s.order().has("Retry-After", "2").refused(503, "ledger_unavailable")
	w.orders(w.create, chiidem.WithTransaction()).do("POST", "/orders", "").refused(503, "ledger_unavailable")
	w.wantRuns(0)
	s.do("POST", "/orders", "").fresh(201, "run 1")
	w.link.mend()
	s.order().fresh(201, "run 2")
}

func TestFailedSaveDeliversTheResponseAndKeepsTheKey(t *testing.T) {
	w := newWorld(t)
	g, other := w.gate(), w.serve(router(w.create, w.open(2).middleware()))
	_, finish := w.orders(g.then(w.create)).start(g)
	w.link.cut()
	finish().fresh(201, "run 1")
	same(w, "fault", errors.Is(w.event(ledger.EventRequest, "save_deferred").Err, ledger.ErrUnavailable), true)
	w.until("a warning is logged", func() bool { return strings.Contains(w.logText(), `WARN msg="chiidem: request save_deferred"`) })
	other.order().refused(409, "idempotency_in_progress")

	w.link.mend()
	w.until("the save has gone through", func() bool { return w.rows("chiidem_requests", "status = 201") == 1 })
	other.order().replayed(201, "run 1")
}

func TestFailOpenRunsUnprotectedOnlyInAnOutage(t *testing.T) {
	w := newWorld(t)
	s := w.orders(echo, chiidem.WithFailOpen())
	s.order().fresh(200, "{}")
	s.post("/orders", "k", "other").refused(409, "idempotency_conflict")

	w.link.cut()
	s.post("/orders", "k", "other").fresh(200, "other").has("Idempotency-Key", "k")
	w.until("a warning is logged", func() bool { return strings.Contains(w.logText(), `WARN msg="chiidem: request unprotected"`) })
	same(w, "fault", errors.Is(w.event(ledger.EventRequest, "unprotected").Err, ledger.ErrUnavailable), true)
	s.order("Tenant", "").refused(401, "unauthenticated")

	w.link.mend()
	s.order().replayed(200, "{}")
	ended := func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
			ctx, cancel := context.WithCancel(r.Context())
			cancel()
			next.ServeHTTP(rw, r.WithContext(ctx))
		})
	}
	w.link.cut()
	w.serve(router(w.create, ended, w.middleware(chiidem.WithFailOpen()))).order().refused(503, "ledger_unavailable")
	w.wantRuns(0)
}

// privateServer is for what changes or watches a server, and for the examples.
var privateServer = sync.OnceValues(func() (*localpg.Server, error) { return localpg.Start(context.Background(), "") })

// privateDatabase returns the DSN of a new, migrated database with settings.
func privateDatabase(settings ...string) string {
	server, err := privateServer()
	if err != nil {
		panic(err)
	}
	name := "test_" + strings.ToLower(rand.Text())
	admin := sqlx.MustOpen("postgres", server.DSN())
	defer admin.Close()
	admin.MustExec("CREATE DATABASE " + name)
	for _, setting := range settings {
		admin.MustExec("ALTER DATABASE " + name + " SET " + setting)
	}
	dsn := server.DSN() + " dbname=" + name
	db := sqlx.MustOpen("postgres", dsn)
	defer db.Close()
	db.MustExec("CREATE SCHEMA shop")
	if err := migrations.Up(context.Background(), db.DB); err != nil {
		panic(err)
	}
	return dsn
}

// It is not parallel, since it watches the whole server.
func TestReplayWritesNothing(t *testing.T) {
	w := newWorldOn(t, privateDatabase())
	s := w.orders(w.create)
	// Every transaction that writes or locks a row takes an ID.
	nextID := func() (id int64) {
		w.ok(w.db.Get(&id, `SELECT pg_snapshot_xmax(pg_current_snapshot())::text::bigint`))
		return id
	}
	atStart := nextID()
	s.order().fresh(201, "run 1")
	before := nextID()
	same(w, "a first request is seen to write", before > atStart, true)
	s.order().replayed(201, "run 1")
	s.post("/orders", "k", "other").refused(409, "idempotency_conflict")
	same(w, "next transaction ID", nextID(), before)
}

func TestReadOnlyDatabaseIsAnOutage(t *testing.T) {
	t.Parallel()
	w := newWorldOn(t, privateDatabase())
	readOnly := func(on bool) {
		w.db.MustExec(fmt.Sprintf(`BEGIN READ WRITE; DO $$ BEGIN
			EXECUTE format('ALTER DATABASE %%I SET default_transaction_read_only = %t', current_database()); END $$; COMMIT`, on))
		w.link.cut() // only a new connection takes the setting
		w.link.mend()
	}
	g := w.gate()
	s := w.orders(w.first(g.then(answer(201, "first"))))
	_, finish := s.start(g)
	readOnly(true)
	s.post("/orders", "new", "").refused(503, "ledger_unavailable")
	finish().fresh(201, "first")
	w.wantRows(1, "chiidem_requests", "status IS NULL")
	w.wantRuns(1)

	readOnly(false)
	w.until("the save has gone through", func() bool { return w.rows("chiidem_requests", "status = 201") == 1 })
	s.order().replayed(201, "first")
}

func TestHostsDatabaseSettingsChangeNothing(t *testing.T) {
	t.Parallel()
	w := newWorldOn(t, privateDatabase("default_transaction_isolation = serializable", "timezone = 'Pacific/Kiritimati'", "search_path = shop"))
	w.instance = w.open(2)
	for mode, options := range map[string][]chiidem.Option{"plain": nil, "in a transaction": {chiidem.WithTransaction()}} {
		w.run(mode, func(w *world) {
			s := w.orders(w.create, append(options, chiidem.WithWait(patience))...)
			replies := make([]reply, 24)
			together(len(replies), func(i int) { replies[i] = s.post("/orders", fmt.Sprint(i%8), "") })
			for i, got := range replies {
				got.want(got.isReplay(), 201, replies[i%8].body)
			}
			w.wantRuns(8)
			w.wantRows(8, "shop.chiidem_requests", "expires_at - now() BETWEEN '23 hours' AND '24 hours'")
		})
	}
}
