package faults_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/migrations"
	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

func TestHostSettingsChangeNothing(t *testing.T) {
	t.Parallel()
	dsn, admin := ownServer(t)
	for i, setting := range []string{
		`default_transaction_isolation = 'repeatable read'`,
		`default_transaction_isolation = 'serializable'`,
		`timezone = 'Pacific/Kiritimati'`,
		`timezone = 'America/St_Johns'`,
		`search_path = "Odd schema"`,
	} {
		t.Run(setting, func(t *testing.T) {
			t.Parallel()
			name := fmt.Sprint("host", i)
			exec(t, admin, `CREATE DATABASE `+name, `ALTER DATABASE `+name+` SET `+setting)
			dsn := dsn + " dbname=" + name
			db, err := sqlx.Open(driver, dsn)
			must(t, err)
			defer db.Close()
			exec(t, db, `CREATE SCHEMA "Odd schema"`)
			must(t, migrations.Up(t.Context(), db.DB))
			exercise(t, newRigOn(t, dsn))
		})
	}
}

func TestTinyPoolsNeverHang(t *testing.T) {
	t.Parallel()
	for _, pool := range []int{1, 2, 3} {
		t.Run(fmt.Sprint("pool of ", pool), func(t *testing.T) {
			t.Parallel()
			r := newRig(t)
			r.config.Pool = pool
			exercise(t, r)
		})
	}
}

// exercise takes every mode through a race between two instances, a crash, and
// a run that outlasts its first lease.
func exercise(t *testing.T, r *rig) {
	var crashed []testapp.Op
	for _, mode := range []testapp.Mode{testapp.Joined, testapp.Reconcile} {
		op := newOp(mode, "crashed")
		r.crash(t, op, testapp.Acted, shortLease)
		crashed = append(crashed, op)
	}
	servers := []*server{r.serve(t), r.serve(t)}
	race(t, r, servers)
	for _, op := range crashed {
		r.wantOnce(t, servers[0].url, op, r.retry(t, servers[0].url, op, inProgress, locked))
	}

	r.config.Lease = shortLease
	slow, op := r.serve(t), newOp(testapp.Joined, "slow")
	r.wantOnce(t, slow.url, op, r.send(t, slow.url, op, testapp.Twist{Work: 2 * shortLease}))
}

// race sends four copies of each operation at once. The actions share two entities,
// and none may be told anything worse than to come back.
func race(t *testing.T, r *rig, servers []*server) {
	type copyOf struct {
		op     testapp.Op
		answer chan testapp.Answer
	}
	var copies []copyOf
	for i := range 2 * len(protected) {
		op := newOp(protected[i/2], fmt.Sprint("raced ", i))
		if op.Mode.IsAction() {
			op.Entity = fmt.Sprint("shared ", i%2)
		}
		for j := range 4 {
			c := copyOf{op, make(chan testapp.Answer, 1)}
			copies = append(copies, c)
			go func() { c.answer <- r.send(t, servers[j%2].url, op, testapp.Twist{Work: time.Millisecond}) }()
		}
	}
	for _, c := range copies {
		a := <-c.answer
		if a.Code == inProgress || a.Code == locked {
			a = r.retry(t, servers[0].url, c.op, inProgress, locked)
		}
		r.wantOnce(t, servers[1].url, c.op, a)
	}

	effects, err := testapp.Effects(t.Context(), r.db, r.provider)
	must(t, err)
	for i, a := range effects {
		for _, b := range effects[:i] {
			if a.Entity == b.Entity && a.Start < b.End && b.Start < a.End {
				t.Errorf("effects overlap: %+v and %+v", a, b)
			}
		}
	}
}
