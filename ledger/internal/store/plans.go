package store

import (
	"context"
	"database/sql"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/canonical"
	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// PlanKey names a row of chiidem_plans.
type PlanKey struct{ Tenant, ID string }

const planParams = "tenant text, id text"

func (k PlanKey) args(more ...pg.Value) []pg.Value {
	return append([]pg.Value{pg.Text(k.Tenant), pg.Text(k.ID)}, more...)
}

func (k PlanKey) job() string { return k.Tenant + "\x00" + k.ID }

// Plan is what was submitted.
type Plan struct {
	PlanKey
	Fingerprint      canonical.Fingerprint
	RequestID, Route string
	Steps            string // JSON
	Payloads         []byte // nil once they are gone
}

// InsertPlan writes p, whose first step is action, unless its ID is taken.
func (s Store) InsertPlan(ctx context.Context, p *Plan, action string) error {
	return s.do(ctx, plansInsert, p.job()+string(p.Fingerprint.Raw[:]), p.args(
		pg.Bytes(p.Fingerprint.Raw[:]), pg.Bytes(p.Fingerprint.Canonical[:]), pg.TextOrNull(p.RequestID), pg.TextOrNull(p.Route),
		pg.Text(action), pg.Text(p.Steps), pg.Bytes(p.Payloads))...)
}

// The primary key waits for a transaction that is submitting the same ID. It
// locks no committed row, so a repeat never holds up the plan's executor.
var plansInsert = &pg.Statement[struct{}]{
	Name:   "plans_insert",
	Params: planParams + ", raw bytea, canonical bytea, request_id text, route text, action text, steps json, payloads blob",
	SQL: `
	INSERT INTO chiidem_plans (tenant, id, raw_digest, canonical_digest, request_id, route, action, steps, payloads,
		state, step, attempts, created_at, updated_at, due_at)
	SELECT @tenant, @id, @raw, @canonical, @request_id, @route, @action, @steps::jsonb, @payloads,
		'pending', 1, 0, statement_timestamp(), statement_timestamp(), statement_timestamp() {FROM jobs}
	ON CONFLICT DO NOTHING
	RETURNING tenant, id, raw_digest`,
	Scan: func(rows *sql.Rows) (key string, _ struct{}, err error) {
		var k PlanKey
		var raw []byte
		err = rows.Scan(&k.Tenant, &k.ID, &raw)
		return k.job() + string(raw), struct{}{}, err
	},
}

// TakenPlan is a plan as its new owner finds it.
type TakenPlan struct {
	Plan
	Step, Attempts int
}

// TakePlan gives owner the lease on d, if it is still due at the same action.
func (s Store) TakePlan(ctx context.Context, d DuePlan, owner uuid.UUID, lease time.Duration) (TakenPlan, error) {
	return plansTake.Do(ctx, s.on, d.job()+string(owner[:]), d.args(pg.UUID(owner), pg.Text(d.Action), pg.Interval(lease), pg.Expect(d.Size))...)
}

// Of several executors the first finds no live owner. An owner that died counts
// as a failed attempt, so that a plan cannot kill one process after another for
// good. The test is on due_at, since one on state would invite the wrong index.
var plansTake = &pg.Statement[TakenPlan]{
	Name: "plans_take", Params: planParams + ", owner uuid, action text, lease interval", Impatient: true,
	SQL: `
	UPDATE chiidem_plans p SET owner = @owner, lease_until = ` + fromNow("@lease") + `,
		attempts = p.attempts + ((p.owner <> @owner) IS TRUE)::integer {FROM jobs}
	WHERE p.tenant = @tenant AND p.id = @id AND p.action = @action AND p.due_at <= statement_timestamp()
		AND (p.owner IS NULL OR p.owner = @owner OR p.lease_until <= statement_timestamp())
	RETURNING p.tenant, p.id, p.owner, p.step::integer, p.attempts::integer, p.raw_digest,
		coalesce(p.request_id, ''), coalesce(p.route, ''), p.steps::text, p.payloads`,
	Scan: func(rows *sql.Rows) (key string, p TakenPlan, err error) {
		var owner uuid.UUID
		var raw []byte
		err = rows.Scan(&p.Tenant, &p.ID, &owner, &p.Step, &p.Attempts, &raw, &p.RequestID, &p.Route, &p.Steps, &p.Payloads)
		copy(p.Fingerprint.Raw[:], raw)
		return p.job() + string(owner[:]), p, err
	},
}

// RenewPlan extends owner's lease.
func (s Store) RenewPlan(ctx context.Context, k PlanKey, owner uuid.UUID, lease time.Duration) error {
	return s.do(ctx, plansRenew, k.job()+string(owner[:]), k.args(pg.UUID(owner), pg.Interval(lease))...)
}

// A plan that was taken over, given up or cancelled no longer names its owner.
var plansRenew = &pg.Statement[struct{}]{
	Name: "plans_renew", Params: planParams + ", owner uuid, lease interval", Scan: scanOwnedPlan,
	SQL: `
	UPDATE chiidem_plans p SET lease_until = ` + fromNow("@lease") + ` {FROM jobs}
	WHERE p.tenant = @tenant AND p.id = @id AND p.owner = @owner
	RETURNING p.tenant, p.id, @owner`,
}

func scanOwnedPlan(rows *sql.Rows) (key string, _ struct{}, err error) {
	var k PlanKey
	var owner uuid.UUID
	err = rows.Scan(&k.Tenant, &k.ID, &owner)
	return k.job() + string(owner[:]), struct{}{}, err
}

// Progress is where a plan stands after a step.
type Progress struct {
	State, Action, Reason string
	Step, Attempts        int
	// Awaits is the key whose unknown outcome a stuck plan waits for.
	Awaits string
	// Delay, if any, sends a pending plan to the back, due that much later.
	Delay time.Duration
	// Keep says that the owner goes on, and keeps its lease.
	Keep bool
}

// AdvancePlan records the progress that owner has made.
func (s Store) AdvancePlan(ctx context.Context, k PlanKey, owner uuid.UUID, to Progress) error {
	var delay pg.Value
	if to.Delay > 0 {
		delay = pg.Interval(to.Delay)
	}
	return s.do(ctx, plansAdvance, k.job()+string(owner[:]), k.args(pg.UUID(owner), pg.Text(to.State), pg.Text(to.Action), pg.TextOrNull(to.Reason),
		pg.Int(int64(to.Step)), pg.Int(int64(to.Attempts)), pg.TextOrNull(to.Awaits), delay, pg.Bool(to.Keep))...)
}

// The owner is the fence: one that was frozen and taken over moves nothing.
// greatest passes over a null; Citus refuses the time inside a CASE.
var plansAdvance = &pg.Statement[struct{}]{
	Name: "plans_advance", Scan: scanOwnedPlan,
	Params: planParams + `, owner uuid, state text, action text, reason text,
		step integer, attempts integer, awaits text, delay interval, keep boolean`,
	SQL: `
	UPDATE chiidem_plans p SET state = @state, action = @action, reason = @reason, step = @step, attempts = @attempts,
		awaits = @awaits, updated_at = statement_timestamp(),
		due_at = greatest(CASE WHEN @state = 'pending' THEN p.due_at END, ` + fromNow("@delay") + `),
		owner = CASE WHEN @keep THEN p.owner END, lease_until = CASE WHEN @keep THEN p.lease_until END,
		payloads = CASE WHEN @state <> 'done' THEN p.payloads END {FROM jobs}
	WHERE p.tenant = @tenant AND p.id = @id AND p.owner = @owner
	RETURNING p.tenant, p.id, @owner`,
}

const (
	startAgain = `
	UPDATE chiidem_plans p SET state = 'pending', attempts = 0, awaits = NULL, reason = NULL,
		due_at = statement_timestamp(), updated_at = statement_timestamp()`
	awaitsNothing = `NOT EXISTS (
		SELECT FROM chiidem_actions a WHERE a.tenant = p.tenant AND a.idempotency_key = p.awaits AND a.receipt_id IS NULL)`
)

// RetryPlan makes a stuck plan pending.
func (s Store) RetryPlan(ctx context.Context, k PlanKey) error {
	return s.do(ctx, plansRetry, "", k.args()...)
}

// It loses to a cancellation and to an erasure.
var plansRetry = &pg.Statement[struct{}]{
	Name: "plans_retry", Params: planParams, Scan: scanKey,
	SQL: startAgain + ` WHERE p.tenant = @tenant AND p.id = @id AND p.state = 'stuck' AND p.payloads IS NOT NULL RETURNING p.id`,
}

// ResumePlans makes the plans pending that are stuck on key, if it is settled.
func (s Store) ResumePlans(ctx context.Context, tenant, key string) error {
	return s.do(ctx, plansResume, "", pg.Text(tenant), pg.Text(key))
}

// Whoever settles a key and whoever leaves a plan stuck on it both run this after
// their commits, so the later of the two sees the other.
var plansResume = &pg.Statement[struct{}]{
	Name: "plans_resume", Params: "tenant text, key text", Scan: scanKey,
	SQL: startAgain + ` WHERE p.tenant = @tenant AND p.awaits = @key AND ` + awaitsNothing + ` RETURNING p.id`,
}

// CancelPlan ends a plan that is stuck, or pending with no live owner.
func (s Store) CancelPlan(ctx context.Context, k PlanKey, reason string) error {
	return s.do(ctx, plansCancel, "", k.args(pg.Text(reason))...)
}

// It loses to an executor that has taken the plan, and fences out a dead one.
var plansCancel = &pg.Statement[struct{}]{
	Name: "plans_cancel", Params: planParams + ", reason text", Scan: scanKey,
	SQL: `
	UPDATE chiidem_plans p SET state = 'cancelled', reason = @reason, updated_at = statement_timestamp(),
		payloads = NULL, awaits = NULL, due_at = NULL, owner = NULL, lease_until = NULL
	WHERE p.tenant = @tenant AND p.id = @id AND p.state IN ('pending', 'stuck') AND ` + hasNoOwner + `
	RETURNING p.id`,
}

const hasNoOwner = `(p.owner IS NULL OR p.lease_until <= statement_timestamp())`
