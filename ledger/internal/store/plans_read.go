package store

import (
	"context"
	"database/sql"
	"encoding/json"
	"time"

	"github.com/lib/pq"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// PlanRow is a row of chiidem_plans as it was found, without its payloads.
type PlanRow struct {
	Plan
	State, Reason                string
	Step, Attempts               int
	Running, Awaits, HasPayloads bool
	CreatedAt, UpdatedAt         time.Time
	DueAt                        sql.NullTime
}

const planColumns = `p.tenant, p.id, p.raw_digest, p.canonical_digest, coalesce(p.request_id, ''), p.steps::text,
	p.state, coalesce(p.reason, ''), p.step::integer, p.attempts::integer,
	NOT ` + hasNoOwner + `, p.awaits IS NOT NULL, p.payloads IS NOT NULL, p.created_at, p.updated_at, p.due_at`

func scanPlan(rows *sql.Rows) (p PlanRow, err error) {
	var raw, canonical []byte
	err = rows.Scan(&p.Tenant, &p.ID, &raw, &canonical, &p.RequestID, &p.Steps, &p.State, &p.Reason, &p.Step, &p.Attempts,
		&p.Running, &p.Awaits, &p.HasPayloads, &p.CreatedAt, &p.UpdatedAt, &p.DueAt)
	copy(p.Fingerprint.Raw[:], raw)
	copy(p.Fingerprint.Canonical[:], canonical)
	return p, err
}

// Plan finds one plan.
func (s Store) Plan(ctx context.Context, k PlanKey) (PlanRow, error) {
	return plansFind.Do(ctx, s.on, k.job(), k.args()...)
}

var plansFind = &pg.Statement[PlanRow]{
	Name: "plans_find", Params: planParams,
	SQL: `SELECT ` + planColumns + ` FROM chiidem_plans p {, jobs} WHERE p.tenant = @tenant AND p.id = @id`,
	Scan: func(rows *sql.Rows) (key string, p PlanRow, err error) {
		p, err = scanPlan(rows)
		return p.job(), p, err
	},
}

// Plans lists the plans after a key, in its tenant alone or in all. An empty
// state is any.
func (s Store) Plans(ctx context.Context, after PlanKey, allTenants bool, state string, limit int) ([]PlanRow, error) {
	where := "p.tenant = $1::text AND p.id > $2::text"
	if allTenants {
		where = "(p.tenant, p.id) > ($1::text, $2::text)"
	}
	return pg.Read(ctx, s.on, pg.Slow, `SELECT `+planColumns+` FROM chiidem_plans p
		WHERE `+where+` AND ($3::text = '' OR p.state = $3::text) ORDER BY 1, 2 LIMIT $4::bigint`,
		scanPlan, after.args(pg.Text(state), pg.Int(int64(limit)))...)
}

// DuePlan is a plan that an executor may take.
type DuePlan struct {
	PlanKey
	Action string
	Size   int // of its payloads
}

// Due is a page of due plans.
type Due struct {
	Plans []DuePlan
	// Awaiting says that some plan is stuck on an unknown outcome.
	Awaiting bool
}

// DuePlans lists the due plans that are at one of actions, in tenants above
// after, by action, tenant and age. They are chosen apart from taking them,
// because Citus has no SKIP LOCKED across tenants.
func (s Store) DuePlans(ctx context.Context, actions []string, after string, limit int) (Due, error) {
	array, _ := pq.StringArray(actions).Value() // never fails
	names, _ := array.(string)
	return plansDue.Do(ctx, s.on, "", pg.Text(names), pg.Text(after), pg.Int(int64(limit)))
}

// It is all that an idle executor sends, so its answer is one row: that makes it
// a prepared statement and a single round trip.
var plansDue = &pg.Statement[Due]{
	Name: "plans_due", Params: "actions text[], after text, limit bigint", Impatient: true,
	SQL: `
	SELECT coalesce(json_agg(json_build_object('tenant', tenant, 'id', id, 'action', action, 'size', size)
			ORDER BY action, tenant, due_at), '[]')::text,
		(SELECT tenant FROM chiidem_plans WHERE awaits IS NOT NULL LIMIT 1) IS NOT NULL
	FROM (
		SELECT action, tenant, due_at, id, octet_length(payloads) AS size FROM chiidem_plans p
		WHERE state = 'pending' AND action = ANY (@actions) AND tenant > @after
			AND due_at <= statement_timestamp() AND ` + hasNoOwner + `
		ORDER BY action, tenant, due_at LIMIT @limit
	) d`,
	Scan: func(rows *sql.Rows) (_ string, due Due, err error) {
		var plans []byte
		if err = rows.Scan(&plans, &due.Awaiting); err == nil {
			err = json.Unmarshal(plans, &due.Plans)
		}
		return "", due, err
	},
}

// SettledKeys lists the keys that plans are stuck on although they are settled.
func (s Store) SettledKeys(ctx context.Context, limit int) ([]Action, error) {
	return pg.Read(ctx, s.on, pg.Slow, `
		SELECT p.tenant, p.awaits FROM chiidem_plans p WHERE p.awaits IS NOT NULL AND `+awaitsNothing+` LIMIT $1::bigint`,
		func(rows *sql.Rows) (a Action, err error) {
			err = rows.Scan(&a.Tenant, &a.Key)
			return a, err
		}, pg.Int(int64(limit)))
}

// CountPlans counts the plans of all tenants that are in a state.
func (s Store) CountPlans(ctx context.Context, state string) (Backlog, error) {
	return pg.One(pg.Read(ctx, s.on, pg.Slow, `
		SELECT count(*), coalesce(min(created_at), statement_timestamp()), statement_timestamp() FROM chiidem_plans WHERE state = $1::text`,
		scanBacklog, pg.Text(state)))
}
