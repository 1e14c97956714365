package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/ledgertest"
)

// patience is for waits that must not run out, however loaded the machine.
const patience = time.Minute

// world is a database, an application's ledger on it, and an operator.
type world struct {
	*testing.T
	dsn   string
	db    *sqlx.DB
	led   *ledger.Ledger
	stdin string
}

func newWorld(t *testing.T) *world {
	t.Helper()
	t.Parallel()
	w := &world{T: t, dsn: ledgertest.DSN(t)}
	var err error
	w.db, err = sqlx.Open("postgres", w.dsn)
	w.ok(err)
	w.db.SetMaxOpenConns(8)
	t.Cleanup(func() { w.db.Close() })
	w.led, err = ledger.Open(t.Context(), w.db, ledger.WithSweepInterval(0), ledger.WithTimeout(patience),
		ledger.WithLease(time.Hour), ledger.WithLogger(slog.New(slog.DiscardHandler)))
	w.ok(err)
	t.Cleanup(func() { w.led.Close() })
	return w
}

// offline is a world without a database.
func offline(t *testing.T) *world {
	t.Parallel()
	return &world{T: t}
}

func (w *world) ok(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *world) try(args ...string) (status int, stdout, stderr string) {
	var out, problems strings.Builder
	status = run(w.Context(), args, environment{databaseURL: w.dsn, stdin: strings.NewReader(w.stdin), stdout: &out, stderr: &problems})
	return status, out.String(), problems.String()
}

// ctl returns the output of a command that must succeed without a complaint.
func (w *world) ctl(args ...string) string {
	w.Helper()
	status, stdout, stderr := w.try(args...)
	if status != 0 || stderr != "" {
		w.Fatalf("%q: status %d: %s", args, status, stderr)
	}
	return stdout
}

// fails returns the complaint of a command that must end with status and no output.
func (w *world) fails(status int, complaint string, args ...string) string {
	w.Helper()
	got, stdout, stderr := w.try(args...)
	if got != status || stdout != "" || !strings.Contains(stderr, complaint) {
		w.Errorf("%q: got status %d, %q, %q; want status %d and %q", args, got, stdout, stderr, status, complaint)
	}
	return stderr
}

// says looks for each part in text, however its columns are padded.
func (w *world) says(text string, parts ...string) {
	w.Helper()
	for _, part := range parts {
		if !strings.Contains(strings.Join(strings.Fields(text), " "), part) {
			w.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

func decode[T any](w *world, args ...string) (rows []T) {
	w.Helper()
	for line := range strings.Lines(w.ctl(append(args, "--format", "jsonl")...)) {
		var row T
		w.ok(json.Unmarshal([]byte(line), &row))
		rows = append(rows, row)
	}
	return rows
}

func (w *world) wantRows(from string, want int) {
	w.Helper()
	var got int
	if w.ok(w.db.Get(&got, "SELECT count(*) FROM "+from)); got != want {
		w.Fatalf("%s: %d rows, want %d", from, got, want)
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

// lock makes every use of a table wait until unlock.
func (w *world) lock(table string) (unlock func()) {
	tx := w.db.MustBegin()
	w.Cleanup(func() { tx.Rollback() })
	tx.MustExec("LOCK TABLE " + table)
	return func() { tx.Rollback() }
}

func refund(key string) ledger.Action {
	return ledger.Action{Tenant: "acme", Key: key, EntityKey: "order:" + key, Name: "refund"}
}

// call proposes an action whose effect ends with outcome.
func (w *world) call(a ledger.Action, outcome error) ledger.Receipt {
	w.Helper()
	r, err := w.led.Call(w.Context(), a, func(context.Context, ledger.Attempt) (any, error) {
		return map[string]int{"cents": 1250}, outcome
	})
	if r.Disposition == "" {
		w.Fatal(err)
	}
	return r
}

var errTimedOut = errors.New("gateway timed out")

// claim leaves a request running.
func (w *world) claim(tenant, key string) *ledger.Claim {
	w.Helper()
	claim, _, err := w.led.Claim(w.Context(), ledger.Request{
		Tenant: tenant, Key: key, Scope: "POST /orders", Route: "POST /orders", RequestID: "req-1", TTL: time.Hour, Hold: true,
	})
	if claim == nil {
		w.Fatalf("no claim on %q: %v", key, err)
	}
	return claim
}

// request leaves a request done.
func (w *world) request(tenant, key string) {
	w.Helper()
	w.ok(w.claim(tenant, key).Save(w.Context(), ledger.Response{Status: 201, Body: []byte("order 1")}))
}

// seed writes n of acme's receipts, an hour apart from 2020 on, with keys from k1.
func (w *world) seed(n int) {
	w.db.MustExec(fmt.Sprintf(`
		INSERT INTO chiidem_receipts (tenant, id, at, ok, payload_mismatch, disposition, idempotency_key, action)
		SELECT 'acme', md5(i::text)::uuid, '2020-01-01 00:00Z'::timestamptz + (i - 1) * interval '1 hour', true, false, 'APPLIED', 'k' || i, 'seed'
		FROM generate_series(1, %d) i`, n))
}
