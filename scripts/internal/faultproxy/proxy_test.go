package faultproxy_test

import (
	"cmp"
	"database/sql"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/chiidem/idempotency/ledger/ledgertest"
	"github.com/chiidem/idempotency/scripts/internal/faultproxy"
)

// moment is how long a test waits for something that must not happen.
const moment = 200 * time.Millisecond

type rig struct {
	*faultproxy.Proxy
	direct *sql.DB
	conn   *sql.Conn // through the proxy, and never sent a statement twice
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

var driver = cmp.Or(os.Getenv("TEST_DATABASE_DRIVER"), "postgres")

func open(t *testing.T, driver, dsn string) *sql.DB {
	t.Helper()
	db, err := sql.Open(driver, dsn)
	must(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func newRig(t *testing.T) *rig {
	t.Helper()
	t.Parallel()
	return newRigOn(t, ledgertest.DSN(t), driver, "")
}

func newRigOn(t *testing.T, dsn, driver, settings string) *rig {
	t.Helper()
	proxy, err := faultproxy.Start(dsn)
	must(t, err)
	r := &rig{Proxy: proxy, direct: open(t, driver, dsn)}
	r.conn, err = open(t, driver, proxy.DSN()+" "+settings).Conn(t.Context())
	must(t, err)
	t.Cleanup(proxy.Close)
	must(t, <-r.send(t, `DROP TABLE IF EXISTS marks; CREATE TABLE marks (n int)`))
	return r
}

func (r *rig) send(t *testing.T, statement string) <-chan error {
	done := make(chan error, 1)
	go func() {
		_, err := r.conn.ExecContext(t.Context(), statement)
		done <- err
	}()
	return done
}

func (r *rig) wantMarks(t *testing.T, want int) {
	t.Helper()
	var got int
	must(t, r.direct.QueryRowContext(t.Context(), `SELECT count(*) FROM marks`).Scan(&got))
	if got != want {
		t.Fatalf("%d rows, want %d", got, want)
	}
}

func wantPending(t *testing.T, done <-chan error) {
	t.Helper()
	select {
	case err := <-done:
		t.Fatalf("answered: %v", err)
	case <-time.After(moment):
	}
}

func isInsert(statement string) bool { return strings.HasPrefix(statement, "INSERT") }

const insert = `INSERT INTO marks VALUES (1)`

func TestCommitTakesEffectThoughItsReplyIsLost(t *testing.T) {
	r := newRig(t)
	drop := r.DropReply(faultproxy.Hangup, faultproxy.IsCommit)
	tx, err := r.conn.BeginTx(t.Context(), nil)
	must(t, err)
	_, err = tx.ExecContext(t.Context(), `INSERT INTO marks VALUES ($1)`, 1)
	must(t, err)
	if tx.Commit() == nil {
		t.Error("the commit was answered")
	}
	r.wantMarks(t, 1)
	if statement, lost := drop.Stop(); !lost || !strings.EqualFold(statement, "COMMIT") {
		t.Errorf("Stop: %q, %v", statement, lost)
	}
}

func TestSilenceKeepsTheClientWaiting(t *testing.T) {
	r := newRig(t)
	drop := r.DropReply(faultproxy.Silence, isInsert)
	done := r.send(t, insert)
	<-drop.Done()
	r.wantMarks(t, 1)
	wantPending(t, done)
}

func TestDropSparesAStatementThatFails(t *testing.T) {
	r := newRig(t)
	drop := r.DropReply(faultproxy.Hangup, isInsert)
	if err := <-r.send(t, `INSERT INTO marks VALUES (1/0)`); err == nil || !strings.Contains(err.Error(), "22012") {
		t.Errorf("got %v, want the server's error", err)
	}
	if _, lost := drop.Stop(); lost {
		t.Error("the error was dropped")
	}
	must(t, <-r.send(t, insert))
}

func TestStalledStatementArrivesLate(t *testing.T) {
	r := newRig(t)
	resume := r.Stall()
	done := r.send(t, insert)
	wantPending(t, done)
	r.wantMarks(t, 0)
	resume()
	must(t, <-done)
	r.wantMarks(t, 1)
}

func TestForgottenConnectionIsSilentWhileNewOnesWork(t *testing.T) {
	r := newRig(t)
	r.Forget()
	wantPending(t, r.send(t, insert))
	r.wantMarks(t, 0)
	must(t, open(t, driver, r.DSN()).PingContext(t.Context()))
	if n := r.Connections(); n != 2 {
		t.Errorf("%d connections, want 2", n)
	}
}

func TestRefusalEndsOldAndNewConnections(t *testing.T) {
	r := newRig(t)
	resume, db := r.Refuse(), open(t, driver, r.DSN())
	if <-r.send(t, insert) == nil || db.PingContext(t.Context()) == nil {
		t.Error("a connection worked")
	}
	resume()
	must(t, db.PingContext(t.Context()))
}

func TestReachesAServerOverTCP(t *testing.T) {
	r := newRig(t)
	second, err := faultproxy.Start(r.DSN())
	must(t, err)
	t.Cleanup(second.Close)
	_, err = open(t, driver, second.DSN()).ExecContext(t.Context(), insert)
	must(t, err)
	r.wantMarks(t, 1)
}

func TestRefusesADSNThatWouldLeadRoundIt(t *testing.T) {
	for _, dsn := range []string{"hostaddr=127.0.0.1", "host=localhost,127.0.0.1"} {
		if proxy, err := faultproxy.Start(dsn); err == nil {
			proxy.Close()
			t.Errorf("%s was accepted", dsn)
		}
	}
}
