package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/chiidem/idempotency/ledger"
)

const operatorHelp = "It needs the operator's grants, works in small batches and can be run again."

func erase(ctx context.Context, j *job) error {
	scopes := 0
	for _, name := range []string{"key", "entity-key", "all"} {
		if j.flags.has(name) {
			scopes++
		}
	}
	if scopes != 1 {
		return usagef("erase needs one of --key, --entity-key and --all")
	}
	return j.destroy(ctx, "erase", "Erased", []string{"receipt", "plan"}, func(dryRun bool) (int, error) {
		return j.ledger.Erase(ctx, ledger.Erasure{
			Tenant: j.flags["tenant"], Key: j.flags["key"], EntityKey: j.flags["entity-key"], Reason: j.flags["reason"], DryRun: dryRun,
		})
	})
}

func prune(ctx context.Context, j *job) error {
	var q ledger.Query
	if q.Set("until", j.flags["before"]) != nil {
		return usagef("--before must be an RFC 3339 time, a date such as 2026-03-01 or an age such as 90d, not %q", j.flags["before"])
	}
	if err := j.tenantOrAll(); err != nil {
		return err
	}
	return j.destroy(ctx, "prune", "Pruned", []string{"receipt"}, func(dryRun bool) (int, error) {
		return j.ledger.Prune(ctx, ledger.Pruning{Tenant: j.flags["tenant"], AllTenants: j.flags.has("all-tenants"), Before: q.Until, DryRun: dryRun})
	})
}

func removeTenant(ctx context.Context, j *job) error {
	return j.destroy(ctx, "remove", "Removed", []string{"request", "action", "receipt", "plan"}, func(dryRun bool) (int, error) {
		return j.ledger.RemoveTenant(ctx, ledger.Removal{Tenant: j.flags["tenant"], DryRun: dryRun})
	})
}

// destroy runs work, and tells how many of each noun its steps have reported.
func (j *job) destroy(ctx context.Context, verb, done string, nouns []string, work func(dryRun bool) (int, error)) error {
	if err := j.open(ctx); err != nil {
		return err
	}
	_, err := work(j.flags.has("dry-run"))
	counts := make([]string, len(nouns))
	for i, noun := range nouns {
		counts[i] = plural(j.erased["chiidem_"+noun+"s"], noun)
	}
	all := strings.Join(counts, ", ")
	switch {
	case j.flags.has("dry-run") && err == nil:
		fmt.Fprintf(j.out, "Would %s %s. Nothing was changed.\n", verb, all)
	case err == nil:
		fmt.Fprintf(j.out, "%s %s.\n", done, all)
	case len(j.erased) > 0 && !j.flags.has("dry-run"):
		fmt.Fprintf(j.out, "%s at least %s before stopping. Run it again to finish.\n", done, all)
	}
	return err
}
