package faultproxy_test

import (
	"context"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/chiidem/idempotency/ledger/localpg"
	"github.com/chiidem/idempotency/scripts/internal/faultproxy"
)

const mark = `/* chiidem:marks_insert */ INSERT INTO marks VALUES ($1)`

// eachProtocol runs test for every way in which a driver sends a statement with
// an argument. It has a server of its own, since a pooler breaks most of them.
func eachProtocol(t *testing.T, test func(t *testing.T, r *rig, exec func(n int) error)) {
	t.Parallel()
	dsn := ownServer(t)
	for _, way := range []string{
		"postgres", "postgres binary_parameters=yes", "postgres prepared", "pgx", "pgx prepared",
		"pgx default_query_exec_mode=cache_describe", "pgx default_query_exec_mode=describe_exec",
		"pgx default_query_exec_mode=exec", "pgx default_query_exec_mode=simple_protocol",
	} {
		t.Run(way, func(t *testing.T) {
			way, prepared := strings.CutSuffix(way, " prepared")
			driver, setting, _ := strings.Cut(way, " ")
			r := newRigOn(t, dsn, driver, setting)
			exec := func(n int) error {
				_, err := r.conn.ExecContext(t.Context(), mark, n)
				return err
			}
			if prepared {
				statement, err := r.conn.PrepareContext(t.Context(), mark)
				must(t, err)
				exec = func(n int) error {
					_, err := statement.ExecContext(t.Context(), n)
					return err
				}
			}
			test(t, r, exec)
		})
	}
}

func ownServer(t *testing.T) string {
	t.Helper()
	pg, err := localpg.Start(t.Context(), "")
	must(t, err)
	t.Cleanup(func() { must(t, pg.Close()) })
	return pg.DSN()
}

func (r *rig) wantLost(t *testing.T, drop *faultproxy.Drop, err error, marks int) {
	t.Helper()
	if _, lost := drop.Stop(); !lost || err == nil {
		t.Errorf("lost = %v, and the client's error is %v", lost, err)
	}
	r.wantMarks(t, marks)
}

func TestStatementIsKnownHoweverLongAgoItWasParsed(t *testing.T) {
	eachProtocol(t, func(t *testing.T, r *rig, exec func(int) error) {
		must(t, exec(1))
		drop := r.DropReply(faultproxy.Hangup, faultproxy.Named("marks_insert"))
		must(t, <-r.send(t, `/* chiidem:marks_insert_other */ SELECT`))
		r.wantLost(t, drop, exec(2), 2)
	})
}

func TestParsingIsNotMistakenForExecuting(t *testing.T) {
	eachProtocol(t, func(t *testing.T, r *rig, exec func(int) error) {
		drop := r.DropCommit(faultproxy.Hangup, faultproxy.Named("marks_insert"))
		r.wantLost(t, drop, exec(1), 1)
	})
}

func TestDropCommitWaitsForTheEndOfTheTransaction(t *testing.T) {
	eachProtocol(t, func(t *testing.T, r *rig, exec func(int) error) {
		drop := r.DropCommit(faultproxy.Hangup, faultproxy.Named("marks_insert"))
		must(t, <-r.send(t, `BEGIN`))
		must(t, exec(1))
		must(t, exec(2))
		r.wantLost(t, drop, <-r.send(t, `COMMIT`), 2)
	})
}

func TestOnlyTheChosenReplyOfAPipelineIsLost(t *testing.T) {
	r := newRig(t)
	conn, err := pgconn.Connect(t.Context(), r.DSN())
	must(t, err)
	defer conn.Close(context.Background())
	drop := r.DropReply(faultproxy.Hangup, isInsert)
	pipeline := conn.StartPipeline(t.Context())
	for _, statement := range []string{`SELECT`, insert} {
		pipeline.SendQueryParams(statement, nil, nil, nil, nil)
		pipeline.SendPipelineSync()
	}
	must(t, pipeline.Flush())
	for range 2 { // the result of the SELECT, and its Sync
		result, err := pipeline.GetResults()
		must(t, err)
		if rows, ok := result.(*pgconn.ResultReader); ok {
			must(t, rows.Read().Err)
		}
	}
	r.wantLost(t, drop, pipeline.Close(), 1)
}

func TestRoundTripsAreCountedNotWrites(t *testing.T) {
	r := newRig(t)
	before := r.RoundTrips()
	tx, err := r.conn.BeginTx(t.Context(), nil)
	must(t, err)
	_, err = tx.ExecContext(t.Context(), `SELECT repeat('x', 1000000), '`+strings.Repeat("x", 1_000_000)+`'`)
	must(t, err)
	must(t, tx.Commit())
	if got := r.RoundTrips() - before; got != 3 {
		t.Errorf("%d round trips, want 3", got)
	}
}

func TestDelayedStatementArrivesLate(t *testing.T) {
	r := newRig(t)
	r.Delay(5 * moment)
	done := r.send(t, insert)
	wantPending(t, done)
	must(t, <-done)
	r.wantMarks(t, 1)
}

func TestIsCommit(t *testing.T) {
	for statement, want := range map[string]bool{
		"COMMIT": true, "commit": true, "SELECT 1; COMMIT;\n": true, "/* traced */ COMMIT": true,
		"BEGIN ISOLATION LEVEL READ COMMITTED": false, "SELECT 1 AS commit": false, "ROLLBACK": false,
	} {
		if faultproxy.IsCommit(statement) != want {
			t.Errorf("IsCommit(%q) = %v", statement, !want)
		}
	}
}
