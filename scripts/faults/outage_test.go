package faults_test

import (
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger/localpg"
	"github.com/chiidem/idempotency/migrations"
	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

// ownServer starts a server whose settings the test may change.
func ownServer(t *testing.T) (dsn string, admin *sqlx.DB) {
	t.Helper()
	pg, err := localpg.Start(t.Context(), "")
	must(t, err)
	t.Cleanup(func() { must(t, pg.Close()) })
	admin, err = sqlx.Open(driver, pg.DSN())
	must(t, err)
	t.Cleanup(func() { _ = admin.Close() })
	exec(t, admin, `ALTER SYSTEM SET fsync = off`, `SELECT pg_reload_conf()`)
	return pg.DSN(), admin
}

func exec(t *testing.T, db *sqlx.DB, statements ...string) {
	t.Helper()
	for _, statement := range statements {
		_, err := db.ExecContext(t.Context(), statement)
		must(t, err)
	}
}

func TestUnreachableDatabase(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	testOutage(t, r, func(*testing.T) func() { return r.proxy.Refuse() })
}

// The app finds its new sessions read-only, as after a failover that
// leaves the old primary a standby.
func TestReadOnlyDatabase(t *testing.T) {
	t.Parallel()
	dsn, admin := ownServer(t)
	must(t, migrations.Up(t.Context(), admin.DB))
	exec(t, admin, `CREATE ROLE app SUPERUSER LOGIN`)
	r := newRigOn(t, dsn)
	r.config.DSN += " user=app"
	testOutage(t, r, func(t *testing.T) func() {
		exec(t, admin, `ALTER ROLE app SET default_transaction_read_only = on`)
		r.proxy.Refuse()()
		// The ledger has to leave its read-only sessions by itself.
		return func() { exec(t, admin, `ALTER ROLE app RESET default_transaction_read_only`) }
	})
}

func testOutage(t *testing.T, r *rig, begin func(*testing.T) (end func())) {
	r.config.Timeout = 5 * time.Second
	s := r.serve(t)
	direct := *r
	direct.config.DSN = r.dsn
	other := direct.serve(t) // an instance that the outage spares

	for _, mode := range append([]testapp.Mode{testapp.Plain}, protected...) {
		op := newOp(mode, "before the claim")
		t.Run(op.Key, func(t *testing.T) {
			end := begin(t)
			a := r.send(t, s.url, op, testapp.Twist{})
			end()
			wantCode(t, a, unavailable)
			r.wantEffects(t, op, 0)
			r.wantOnce(t, s.url, op, r.complete(t, s.url, op))
		})
	}

	for mode, point := range map[testapp.Mode]testapp.Point{
		testapp.Plain: testapp.Returned, testapp.Apply: testapp.Returned, testapp.Resolve: testapp.Acted,
	} {
		op := newOp(mode, "before the save")
		t.Run(op.Key, func(t *testing.T) {
			answer := r.sendUntil(t, point, s.url, s.halted, op)
			end := begin(t)
			s.proceed <- struct{}{}
			delivered, meanwhile := answer(), r.send(t, other.url, op, testapp.Twist{})
			end()
			wantCode(t, meanwhile, inProgress)
			r.wantOnce(t, other.url, op, delivered)
		})
	}

	for _, mode := range transactional {
		op := newOp(mode, "before the commit")
		t.Run(op.Key, func(t *testing.T) {
			answer := r.sendUntil(t, testapp.Acted, s.url, s.halted, op)
			end := begin(t)
			s.proceed <- struct{}{}
			a := answer()
			end()
			wantCode(t, a, unavailable)
			r.wantEffects(t, op, 0)
			r.wantOnce(t, s.url, op, r.complete(t, s.url, op))
		})
	}
}
