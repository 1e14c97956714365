package main

import (
	"context"
	"slices"
	"strings"
)

// command is one row of the table from which parsing and help both work.
type command struct {
	name string
	// argument names the one argument, if the command takes it.
	argument string
	// summary is one line; details, if any, follow it in the command's help.
	summary, details string
	// required and optional are flag names. Every command also takes everywhere.
	required, optional []string
	// destroys, when set, says what is lost and makes --yes necessary, but for a dry run.
	destroys string
	// doing labels the progress line.
	doing string
	run   func(context.Context, *job) error
}

var everywhere = []string{"dsn", "timeout"}

var commands = []command{{
	name: "show", argument: "KEY", run: show, doing: "Reading",
	summary:  "Tell all that is known of one key, in both layers",
	details:  "KEY is an action's key or a request's Idempotency-Key. The exit status is 1\nwhen nothing is known of it.",
	required: []string{"tenant"}, optional: []string{"format"},
}, {
	name: "receipts", run: receipts, doing: "Listing receipts",
	summary:  "List receipts, newest first, or follow them",
	details:  "It needs --tenant, or with --follow either that or --all-tenants. A follower takes\nno filters, and runs until it is interrupted or has printed --limit receipts.\n" + timeHelp,
	optional: slices.Concat([]string{"tenant"}, filterFlags(), []string{"limit", "format", "follow"}, followFlags),
}, {
	name: "counts", run: countReceipts, doing: "Counting receipts",
	summary:  "Count receipts by disposition",
	details:  timeHelp,
	required: []string{"tenant"}, optional: append(filterFlags(), "step", "format"),
}, {
	name: "unknowns", run: listUnknowns, doing: "Listing unknown outcomes",
	summary:  "List the actions whose outcome is unknown",
	details:  "Without --tenant it lists every tenant's.",
	optional: []string{"tenant", "limit", "format"},
}, {
	name: "resolve", argument: "KEY", run: resolve, doing: "Resolving",
	summary:  "Settle an action whose outcome is unknown",
	details:  "Ask the other side first, then give --applied or --not-applied. Neither can be\nundone.",
	required: []string{"tenant", "reason"}, optional: []string{"applied", "not-applied", "attempt-id", "result", "result-file", "format"},
}, {
	name: "plans", run: listPlans, doing: "Listing plans",
	summary:  "List the plans that are stuck",
	details:  "Without --tenant it lists every tenant's.",
	optional: []string{"tenant", "state", "limit", "format"},
}, {
	name: "plan show", argument: "ID", run: showPlan, doing: "Reading",
	summary:  "Tell which step a plan is at, and why",
	details:  "For what its steps did, use 'ledgerctl receipts --plan-id'.",
	required: []string{"tenant"}, optional: []string{"format"},
}, {
	name: "plan retry", argument: "ID", run: retryPlan, doing: "Retrying",
	summary:  "Have the executors try a stuck plan again",
	details:  "A step whose outcome is unknown is not run again: that needs 'ledgerctl resolve'.",
	required: []string{"tenant"}, optional: []string{"format"},
}, {
	name: "plan cancel", argument: "ID", run: cancelPlan, doing: "Cancelling",
	summary:  "End a plan that is stuck or waiting",
	details:  "Steps that were applied stay so, and so does an unknown outcome.",
	destroys: "The plan's payloads will be lost, and its other steps will never run.",
	required: []string{"tenant", "reason"}, optional: []string{"format"},
}, {
	name: "release", argument: "KEY", run: release, doing: "Releasing",
	summary:  "Free a request's key that is held because its owner died",
	destroys: "A retry will run the handler again, though the first run may have acted.",
	required: []string{"tenant"},
}, {
	name: "forget", argument: "KEY", run: forget, doing: "Deleting stored responses",
	summary:  "Delete the stored responses of one Idempotency-Key",
	details:  "Running and held requests stay, and so do actions and receipts. The exit status\nis 1 when the key has no stored response.",
	destroys: "The key's responses will be lost, and a retry will run the handler again.",
	required: []string{"tenant"},
}, {
	name: "sweep", run: sweep, doing: "Deleting expired requests",
	summary: "Delete expired requests",
	details: "They count as absent already, and a running ledger does this by itself.\nA Call whose owner died also gets its UNKNOWN receipt.",
}, {
	name: "purge", run: purge, doing: "Deleting requests",
	summary:  "Delete one tenant's requests",
	details:  "Running requests stay, and so do actions and receipts.",
	destroys: "The tenant's stored responses will be lost, and its retries will run again.",
	required: []string{"tenant"},
}, {
	name: "erase", run: erase, doing: "Erasing",
	summary:  "Blank the result, error and reason of receipts",
	details:  "Give --key, --entity-key or --all. The actions stay applied.\n" + operatorHelp,
	destroys: "Results, errors and the payloads of stuck plans will be lost for good.",
	required: []string{"tenant", "reason"}, optional: []string{"key", "entity-key", "all", "dry-run"},
}, {
	name: "prune", run: prune, doing: "Pruning",
	summary:  "Delete old DEDUP and FAILED receipts",
	details:  "Give --tenant or --all-tenants. Duplicates are stopped as before.\n" + operatorHelp + "\n" + timeHelp,
	destroys: "The receipts will be lost for good, and a follower that has yet to read them stops.",
	required: []string{"before"}, optional: []string{"tenant", "all-tenants", "dry-run"},
}, {
	name: "remove-tenant", run: removeTenant, doing: "Removing",
	summary:  "Delete all of a tenant that has left",
	details:  "Stop its traffic first.\n" + operatorHelp,
	destroys: "Its requests, actions, receipts and plans will be lost, and every action can apply again.",
	required: []string{"tenant"}, optional: []string{"dry-run"},
}, {
	name: "tenants", run: listTenants, doing: "Listing tenants",
	summary:  "List the tenants that have records",
	optional: []string{"limit", "format"},
}, {
	name: "stats", run: stats, doing: "Measuring tables",
	summary:  "Count the rows and bytes of each table",
	optional: []string{"format"},
}, {
	name: "migrate up", run: migrateUp, doing: "Migrating",
	summary: "Apply every pending migration",
}, {
	name: "migrate down", run: migrateDown, doing: "Migrating",
	summary:  "Undo the newest migration",
	destroys: "Undoing the first migration drops every receipt, and every action can apply again.",
}, {
	name: "migrate status", run: migrateStatus, doing: "Reading",
	summary: "Tell the schema's version",
}, {
	name: "migrate distribute", run: migrateDistribute, doing: "Distributing",
	summary: "Spread the tables over a Citus cluster",
	details: "Run it on the coordinator, after 'migrate up'. Writes wait while rows move.",
}}

// findCommand returns the command that words begin with, and the rest of them.
func findCommand(words []string) (command, []string, error) {
	var siblings []string
	for _, c := range commands {
		name := strings.Fields(c.name)
		if len(words) >= len(name) && slices.Equal(words[:len(name)], name) {
			return c, words[len(name):], nil
		}
		if name[0] == words[0] {
			siblings = append(siblings, name[1])
		}
	}
	if len(siblings) > 0 {
		return command{}, nil, usagef("%s needs one of: %s", words[0], strings.Join(siblings, ", "))
	}
	return command{}, nil, usagef("unknown command %q", words[0])
}

// line is how the command is typed. The zero command is ledgerctl itself.
func (c command) line() string { return strings.TrimSpace("ledgerctl " + c.name) }

// flags lists every flag that the command takes, in the order of its help.
func (c command) flags() []string {
	if c.destroys != "" {
		return slices.Concat(c.required, []string{"yes"}, c.optional, everywhere)
	}
	return slices.Concat(c.required, c.optional, everywhere)
}
