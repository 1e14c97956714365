package main

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/chiidem/idempotency/ledger"
)

var planLayout = layout[ledger.Plan]{
	table: columns[ledger.Plan]{
		[]string{"TENANT", "ID", "STATE", "STEP", "KEY", "SUBMITTED", "REASON"},
		func(p ledger.Plan) []string {
			return []string{p.Tenant, p.ID, string(p.State), fmt.Sprint(p.Step, "/", len(p.Steps)), p.Steps[p.Step-1].Key, moment(p.CreatedAt), clip(p.Reason, noteLength)}
		},
	},
	csv: columns[ledger.Plan]{
		[]string{"tenant", "id", "state", "step", "steps", "idempotency_key", "action", "attempts", "outcome_unknown", "reason", "request_id", "created_at", "updated_at"},
		func(p ledger.Plan) []string {
			at := p.Steps[p.Step-1]
			return []string{
				p.Tenant, p.ID, string(p.State), strconv.Itoa(p.Step), strconv.Itoa(len(p.Steps)), at.Key, at.Name, strconv.Itoa(p.Attempts),
				strconv.FormatBool(p.OutcomeUnknown), p.Reason, p.RequestID, instant(p.CreatedAt), instant(p.UpdatedAt),
			}
		},
	},
}

func listPlans(ctx context.Context, j *job) error {
	limit, err := j.flags.limit()
	if err != nil {
		return err
	}
	state := cmp.Or(ledger.PlanState(strings.ToLower(j.flags["state"])), ledger.PlanStuck)
	if state == "all" {
		state = ""
	}
	if err := j.open(ctx); err != nil {
		return err
	}
	return eachPage(j, limit, newList(j, planLayout).print, func(size int, cursor string) ([]ledger.Plan, string, error) {
		page, err := j.ledger.ListPlans(ctx, ledger.PlansQuery{
			Tenant: j.flags["tenant"], AllTenants: !j.flags.has("tenant"), State: state, Limit: size, Cursor: cursor,
		})
		return page.Plans, page.NextCursor, err
	})
}

func showPlan(ctx context.Context, j *job) error {
	if err := j.open(ctx); err != nil {
		return err
	}
	p, err := j.ledger.Plan(ctx, j.flags["tenant"], j.key)
	if err != nil {
		return err
	}
	if j.format != asTable {
		return newList(j, planLayout).print(p)
	}
	fmt.Fprintln(j.out, planVerdict(p))
	if p.Reason != "" {
		fmt.Fprintln(j.out, "Reason:", inert(p.Reason))
	}
	fmt.Fprintln(j.out)
	rows := [][]string{{"STEP", "KEY", "ACTION", "ENTITY", "STATE"}}
	for i, step := range p.Steps {
		state := ""
		if i+1 < p.Step {
			state = string(ledger.PlanDone)
		} else if i+1 == p.Step {
			state = string(p.State)
		}
		rows = append(rows, []string{strconv.Itoa(i + 1), step.Key, step.Name, step.EntityKey, state})
	}
	new(table).print(j.out, rows)
	return nil
}

// planVerdict is the answer in one line.
func planVerdict(p ledger.Plan) string {
	at := fmt.Sprintf("step %d of %d", p.Step, len(p.Steps))
	switch {
	case p.State == ledger.PlanDone:
		return "Done at " + moment(p.UpdatedAt) + "."
	case p.State == ledger.PlanCancelled:
		return "Cancelled at " + at + ". The steps before it stay applied."
	case p.OutcomeUnknown:
		return "Stuck at " + at + ", which may have happened. The plan goes on once 'ledgerctl resolve' settles that key."
	case p.State == ledger.PlanStuck:
		return "Stuck at " + at + ". Mend the cause and use 'ledgerctl plan retry', or 'ledgerctl plan cancel'."
	case p.Running:
		return "Running " + at + "."
	default:
		return "Pending at " + at + ", due from " + moment(p.DueAt) + " at any executor that has its handler."
	}
}

func retryPlan(ctx context.Context, j *job) error {
	if err := j.open(ctx); err != nil {
		return err
	}
	p, err := j.ledger.RetryPlan(ctx, j.flags["tenant"], j.key)
	if err != nil {
		return err
	}
	return newList(j, planLayout).print(p)
}

func cancelPlan(ctx context.Context, j *job) error {
	if err := j.open(ctx); err != nil {
		return err
	}
	p, err := j.ledger.CancelPlan(ctx, j.flags["tenant"], j.key, strings.TrimSpace(j.flags["reason"]))
	if err != nil {
		return err
	}
	return newList(j, planLayout).print(p)
}
