package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"

	"github.com/chiidem/idempotency/ledger"
)

const newestShown = 10

// story is all that is known of one key.
type story struct {
	Tenant string `json:"tenant"`
	Key    string `json:"idempotency_key"`
	ledger.KeyRecords
	Counts []count `json:"counts"`
	// Receipts are the newest few, the APPLIED one and any late results.
	Receipts []ledger.Receipt `json:"receipts"`
}

func show(ctx context.Context, j *job) error {
	if j.format == asCSV {
		return usagef("show prints a table or jsonl; for csv, use receipts --key")
	}
	if err := j.open(ctx); err != nil {
		return err
	}
	s := story{Tenant: j.flags["tenant"], Key: j.key, Counts: []count{}, Receipts: []ledger.Receipt{}}
	records, err := j.ledger.Inspect(ctx, s.Tenant, s.Key)
	if err != nil {
		return err
	}
	s.Action, s.Requests = records.Action, append([]ledger.RequestRecord{}, records.Requests...)
	// A request's key may be too long to be an action's.
	if err := s.readReceipts(ctx, j); err != nil && !errors.Is(err, ledger.ErrInvalid) {
		return err
	}
	switch {
	case s.Action == nil && len(s.Requests) == 0 && len(s.Receipts) == 0:
		return fmt.Errorf("tenant %q has no action, receipt or unexpired request with the key %q", s.Tenant, s.Key)
	case j.format == asJSONL:
		return printJSON(j.out, s)
	}
	s.print(j)
	return nil
}

func (s *story) readReceipts(ctx context.Context, j *job) error {
	q := ledger.Query{Tenant: s.Tenant, Key: s.Key}
	gather := func(disposition ledger.Disposition, limit int, wanted func(ledger.Receipt) bool) error {
		only := q
		only.Disposition = disposition
		return j.eachReceipt(ctx, only, limit, func(page ...ledger.Receipt) error {
			for _, r := range page {
				if wanted(r) && !slices.ContainsFunc(s.Receipts, func(have ledger.Receipt) bool { return have.ID == r.ID }) {
					s.Receipts = append(s.Receipts, r)
				}
			}
			return nil
		})
	}
	all := func(ledger.Receipt) bool { return true }
	err := gather("", newestShown, all)
	if err == nil {
		s.Counts, err = j.counts(ctx, q, 0)
	}
	if err == nil && s.count(ledger.Applied) > 0 {
		err = gather(ledger.Applied, 1, all)
	}
	// Only an attempt that was given up on can report late.
	if err == nil && s.count(ledger.Unknown) > 0 {
		err = gather(ledger.Dedup, math.MaxInt, isLate)
	}
	slices.SortStableFunc(s.Receipts, func(a, b ledger.Receipt) int { return b.At.Compare(a.At) })
	return err
}

func (s *story) count(d ledger.Disposition) (receipts int64) {
	for _, c := range s.Counts {
		if d == "" || c.Disposition == d {
			receipts += c.Receipts
		}
	}
	return receipts
}

// verdict is the answer in one line.
func (s *story) verdict() string {
	applied := slices.IndexFunc(s.Receipts, func(r ledger.Receipt) bool { return r.Disposition == ledger.Applied })
	switch {
	case applied >= 0 && slices.ContainsFunc(s.Receipts, isLate):
		return fmt.Sprintf("Applied at %s, but another attempt also succeeded, late. Check the other side for a second effect.",
			moment(s.Receipts[applied].At))
	case applied >= 0:
		return fmt.Sprintf("Applied once, at %s, and deduplicated %s.", moment(s.Receipts[applied].At), plural(s.count(ledger.Dedup), "time"))
	case s.Action != nil && s.Action.State == ledger.StateUnknown:
		return "Outcome unknown: it may have happened. The key is held until 'ledgerctl resolve' or a retry settles it."
	case s.Action != nil:
		return "In flight since " + moment(s.Action.StartedAt) + "."
	case len(s.Receipts) > 0:
		return "Not applied. The key is free, so the next proposal runs."
	default:
		return "No action has this key. For what a request proposed, use 'ledgerctl receipts --request-id'."
	}
}

func (s *story) print(j *job) {
	fmt.Fprintln(j.out, s.verdict())
	section := func(title string, rows [][]string) {
		fmt.Fprintf(j.out, "\n%s\n", title)
		new(table).print(j.out, rows)
	}
	if a := s.Action; a != nil {
		section("Action", slices.DeleteFunc([][]string{
			{"name", a.Name}, {"entity", a.EntityKey}, {"state", string(a.State)}, {"started", moment(a.StartedAt)},
			{"request", a.RequestID}, {"plan", a.PlanID}, {"attempt key", a.AttemptKey},
		}, func(row []string) bool { return row[1] == "" }))
	}
	if len(s.Receipts) > 0 {
		section("Dispositions", countLayout(false).table.rows(s.Counts, true))
		section(fmt.Sprintf("Receipts (%d of %d)", len(s.Receipts), s.count("")), historyColumns.rows(s.Receipts, true))
	}
	if len(s.Requests) > 0 {
		section("Requests with this Idempotency-Key", requestColumns.rows(s.Requests, true))
	}
}

var historyColumns = columns[ledger.Receipt]{
	[]string{"AT", "DISPOSITION", "ID", "REQUEST", "NOTE"},
	func(r ledger.Receipt) []string {
		return []string{moment(r.At), string(r.Disposition), r.ID.String(), r.RequestID, clip(note(r), 4*noteLength)}
	},
}

var requestColumns = columns[ledger.RequestRecord]{
	[]string{"CREATED", "EXPIRES", "ROUTE", "REQUEST", "STATE", "RESPONSE"},
	func(r ledger.RequestRecord) []string {
		response := ""
		switch {
		case r.SealedWith != "":
			response = strconv.Itoa(r.Status) + ", " + plural(r.BodyBytes, "byte") + " sealed with key " + r.SealedWith
		case r.Replayable:
			response = strconv.Itoa(r.Status) + ", " + plural(r.BodyBytes, "byte")
		case r.State == ledger.StateDone:
			response = strconv.Itoa(r.Status) + ", not replayable"
		}
		return []string{moment(r.CreatedAt), moment(r.ExpiresAt), r.Route, r.RequestID, string(r.State), response}
	},
}
