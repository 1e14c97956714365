package ledger_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/localpg"
	"github.com/chiidem/idempotency/migrations"
)

// newServerWorld is a world on a server of its own, whose settings may change.
func newServerWorld(t *testing.T, encoding string) *world {
	t.Parallel()
	w := &world{T: t}
	server, err := localpg.Start(t.Context(), "")
	w.ok(err)
	t.Cleanup(func() { server.Close() })
	w.dsn = server.DSN()
	w.connect(1).MustExec("CREATE DATABASE shop TEMPLATE template0 ENCODING " + encoding)
	w.dsn += " dbname=shop"
	w.db = w.connect(4)
	w.ok(migrations.Up(t.Context(), w.db.DB))
	w.db.MustExec(`CREATE TABLE effects (name text NOT NULL)`)
	return w
}

func TestOpenRefusesADatabaseThatCannotHoldAllText(t *testing.T) {
	w := newServerWorld(t, "LATIN1")
	if _, err := ledger.Open(t.Context(), w.db); err == nil || !strings.Contains(err.Error(), "LATIN1") {
		t.Fatalf("got %v", err)
	}
}

func TestASessionsSettingsDoNoLastingHarm(t *testing.T) {
	w := newServerWorld(t, "UTF8")
	db := w.connect(1)
	led := w.openOn(db)
	w.gets(ledger.Applied, nil)(led.Apply(t.Context(), action("é🙂", ""), insert))
	db.MustExec("SET client_encoding = LATIN1")
	w.gets(ledger.Dedup, nil)(led.Apply(t.Context(), action("é🙂", ""), insert))

	// Like a connection to a demoted primary, it must leave the pool.
	db = w.connect(3)
	led = w.openOn(db)
	db.MustExec("SET default_transaction_read_only = on")
	w.until("a connection takes writes", func() bool {
		_, err := led.Apply(t.Context(), action("k", ""), insert)
		return err == nil
	})
}

func TestAHoldWhoseCommitLandsAfterItsTimeoutIsTakenBack(t *testing.T) {
	w := newServerWorld(t, "UTF8")
	undone := make(chan string, 64)
	led := w.open(ledger.WithTimeout(2*time.Second), ledger.WithLease(patience), ledger.WithObserver(func(_ context.Context, e ledger.Event) {
		if e.Outcome == "ok" && (e.Name == "actions_undo" || e.Name == "requests_release") && len(undone) < cap(undone) {
			undone <- e.Name
		}
	}))
	w.loseStandby()

	w.wantRefusal(led, request("r", ""), ledger.ErrUnavailable)
	_, err := led.Call(t.Context(), action("k", "order"), w.neverSend)
	w.is(err, ledger.ErrUnavailable)
	for tried := map[string]bool{}; len(tried) < 2; {
		tried[<-undone] = true
	}
	w.setStandby("")
	w.until("the commits have landed", func() bool { return w.count("pg_stat_activity WHERE wait_event = 'SyncRep'") == 0 })
	w.until("both are taken back", func() bool { return w.count("chiidem_requests")+w.count("chiidem_actions") == 0 })
}

func TestAHostThatDeallocatesFailsNoApply(t *testing.T) {
	w := newServerWorld(t, "UTF8")
	led, applied := w.openOn(w.connect(2)), 0
	applyAfter := func(statement string) (prepared bool) {
		w.ok(led.Transact(t.Context(), func(ctx context.Context, tx *sqlx.Tx) error {
			tx.MustExec(statement)
			applied++
			w.gets(ledger.Applied, nil)(led.Apply(ctx, action(fmt.Sprint(applied), "order"), insert))
			// A new text each time, or pgx would look for this one in the session too.
			return tx.Get(&prepared, fmt.Sprint("SELECT count(*) >= 2 FROM pg_prepared_statements WHERE statement LIKE '/* chiidem:%' -- ", applied))
		}))
		return prepared
	}
	w.until("an Apply's statements are prepared", func() bool { return applyAfter("SELECT") })
	for range 2 {
		if applyAfter("DEALLOCATE ALL") {
			t.Error("the ledger goes on preparing")
		}
	}
	w.wantRows("effects", applied)
}

func TestADuplicateIsFoundWhateverTheSearchPath(t *testing.T) {
	w := newServerWorld(t, "UTF8")
	led := w.open()
	w.ok(led.Transact(t.Context(), func(ctx context.Context, tx *sqlx.Tx) error {
		w.gets(ledger.Applied, nil)(led.Apply(ctx, action("k", ""), insert))
		tx.MustExec("SET LOCAL search_path = elsewhere")
		w.gets(ledger.Dedup, nil)(led.Apply(ctx, action("k", ""), insert))
		return nil
	}))
}

// A cancel request would end the commit's wait, and show it as done.
func TestACommitThatNoStandbyHasIsNotAcknowledged(t *testing.T) {
	for _, driver := range []string{"postgres", "pgx"} {
		t.Run(driver, func(t *testing.T) {
			w := newServerWorld(t, "UTF8")
			db := sqlx.MustOpen(driver, w.dsn)
			t.Cleanup(func() { db.Close() })
			led := w.openOn(db, ledger.WithTimeout(2*time.Second))
			w.loseStandby()
			for _, key := range []string{"a", "b"} {
				w.gets("", ledger.ErrUnavailable)(led.Apply(t.Context(), action(key, ""), insert))
			}
			w.wantRows("chiidem_receipts", 0)
			w.setStandby("")
			w.until("the commits have landed", func() bool { return w.count("chiidem_receipts") == 2 })
		})
	}
}

func (w *world) setStandby(name string) {
	w.db.MustExec("ALTER SYSTEM SET synchronous_standby_names = '" + name + "'")
	w.db.MustExec("SELECT pg_reload_conf()")
}

func (w *world) loseStandby() {
	w.setStandby("away")
	w.until("commits wait", func() bool {
		if w.count("pg_stat_activity WHERE wait_event = 'SyncRep'") > 0 {
			return true
		}
		go w.connect(1).Exec(`INSERT INTO effects VALUES ('probe')`) //nolint:errcheck // it only has to wait
		time.Sleep(200 * time.Millisecond)
		return false
	})
}
