package pg_test

import (
	"database/sql"
	"fmt"
	"testing"
	"time"

	_ "github.com/jackc/pgx/v5/stdlib" // for TEST_DATABASE_DRIVER
	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger/internal/pg"
	"github.com/chiidem/idempotency/ledger/ledgertest"
)

var notesAdd = &pg.Statement[string]{
	Name: "notes_add", Params: "tenant text, id text, note text, nap interval",
	SQL:     `INSERT INTO notes SELECT @tenant, @id, @note {FROM jobs} RETURNING id, 'not the form for Citus'`,
	OnCitus: `INSERT INTO notes VALUES {(@tenant, @id, @note || pg_sleep_for(@nap)::text)} ON CONFLICT DO NOTHING RETURNING id, tenant || note`,
	Scan: func(rows *sql.Rows) (id, note string, err error) {
		err = rows.Scan(&id, &note)
		return id, note, err
	},
}

func addNote(p *pg.Pool, id string, nap time.Duration) *pg.Job[string] {
	return notesAdd.Start(p, id, pg.Text("acme"), pg.Text(id), pg.Text(" wrote "+id), pg.Interval(nap))
}

func wantNote(t *testing.T, job *pg.Job[string], id string) {
	t.Helper()
	if got, err := job.Wait(t.Context()); err != nil || got != "acme wrote "+id {
		t.Fatalf("%s: got %q, %v", id, got, err)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// asOnCitus starts a pool that takes its server for Citus. Any PostgreSQL accepts what it sends.
func asOnCitus(t *testing.T, size int, observe func(jobs int)) (*pg.Pool, *sqlx.DB) {
	t.Helper()
	db := ledgertest.DB(t)
	db.SetMaxOpenConns(size)
	_, err := db.ExecContext(t.Context(), `CREATE TABLE notes (tenant text, id text PRIMARY KEY, note text)`)
	must(t, err)
	p, err := pg.Open(t.Context(), db, pg.Config{
		Timeout: 30 * time.Second,
		Observe: func(_ string, jobs int, _ time.Duration, _ error) { observe(jobs) },
	})
	must(t, err)
	p.Start(t.Context(), pg.Server{Citus: true, Qualify: func(sql string) string { return sql }})
	t.Cleanup(p.Close)
	return p, db
}

func TestOnCitusEachJobOfABatchGetsItsOwnRow(t *testing.T) {
	t.Parallel()
	// A pool of one has one lane, which stays in the observer while the next batch gathers.
	sizes, gathered := make(chan int, 1), make(chan struct{})
	p, _ := asOnCitus(t, 1, func(jobs int) {
		sizes <- jobs
		<-gathered
	})
	defer close(gathered)
	wantNote(t, addNote(p, "first", 0), "first")
	<-sizes
	for _, size := range []int{1, 2, 3, 5, 16, 17, 256} {
		jobs := map[string]*pg.Job[string]{}
		for i := range size {
			id := fmt.Sprint(i, " of ", size)
			jobs[id] = addNote(p, id, 0)
		}
		gathered <- struct{}{}
		if got := <-sizes; got != size {
			t.Fatalf("a batch of %d jobs, want %d", got, size)
		}
		for id, job := range jobs {
			wantNote(t, job, id)
		}
	}
}

func TestOnCitusALoneJobHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	p, db := asOnCitus(t, 16, func(int) {})
	sleepers := func(what string) int64 {
		result, err := db.ExecContext(t.Context(), `SELECT `+what+` FROM pg_stat_activity
			WHERE datname = current_database() AND wait_event = 'PgSleep' AND query LIKE '%notes_add%'`)
		must(t, err)
		n, err := result.RowsAffected()
		must(t, err)
		return n
	}
	addNote(p, "stuck", time.Hour)
	for deadline := time.Now().Add(30 * time.Second); sleepers("pid") == 0; {
		if time.Now().After(deadline) {
			t.Fatal("the first job never set out")
		}
	}
	for i := range 10 {
		wantNote(t, addNote(p, fmt.Sprint(i), 0), fmt.Sprint(i))
	}
	if sleepers("pg_cancel_backend(pid)") != 1 {
		t.Error("the others waited until the first was given up")
	}
}
