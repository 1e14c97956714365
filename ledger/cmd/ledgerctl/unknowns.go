package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger"
)

var unknownLayout = layout[ledger.ActionRecord]{
	table: columns[ledger.ActionRecord]{
		[]string{"TENANT", "KEY", "ACTION", "ENTITY", "PLAN", "REQUEST", "ATTEMPT KEY", "ATTEMPT ID", "STARTED"},
		unknownCells(moment),
	},
	csv: columns[ledger.ActionRecord]{
		[]string{"tenant", "idempotency_key", "action", "entity_key", "plan_id", "request_id", "attempt_key", "attempt_id", "started_at"},
		unknownCells(instant),
	},
}

func unknownCells(stamp func(time.Time) string) func(ledger.ActionRecord) []string {
	return func(a ledger.ActionRecord) []string {
		return []string{a.Tenant, a.Key, a.Name, a.EntityKey, a.PlanID, a.RequestID, a.AttemptKey, a.AttemptID.String(), stamp(a.StartedAt)}
	}
}

func listUnknowns(ctx context.Context, j *job) error {
	limit, err := j.flags.limit()
	if err != nil {
		return err
	}
	if err := j.open(ctx); err != nil {
		return err
	}
	return eachPage(j, limit, newList(j, unknownLayout).print, func(size int, cursor string) ([]ledger.ActionRecord, string, error) {
		page, err := j.ledger.ListUnknowns(ctx, ledger.UnknownsQuery{
			Tenant: j.flags["tenant"], AllTenants: !j.flags.has("tenant"), Limit: size, Cursor: cursor,
		})
		return page.Actions, page.NextCursor, err
	})
}

func resolve(ctx context.Context, j *job) (err error) {
	resolution := ledger.Resolution{Applied: j.flags.has("applied"), Reason: strings.TrimSpace(j.flags["reason"])}
	if resolution.Applied == j.flags.has("not-applied") {
		return usagef("resolve needs either --applied or --not-applied")
	}
	if id, given := j.flags["attempt-id"]; given {
		if resolution.AttemptID, err = uuid.Parse(id); err != nil || resolution.AttemptID == uuid.Nil {
			return usagef("--attempt-id needs an ID that 'ledgerctl unknowns' lists, not %q", id)
		}
	}
	if resolution.Result, err = j.result(); err != nil {
		return err
	}
	if err := j.open(ctx); err != nil {
		return err
	}
	receipt, err := j.ledger.Resolve(ctx, j.flags["tenant"], j.key, resolution)
	if errors.Is(err, ledger.ErrNotFound) {
		return fmt.Errorf("%w; 'ledgerctl show' tells where it stands", err)
	}
	if err != nil {
		return err
	}
	return newList(j, receiptLayout).print(receipt)
}
