package main

import (
	"flag"
	"io"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

// option describes a flag. One without a placeholder is a switch.
type option struct {
	name, placeholder, help string
	// filter is the flag's name in ledger.Query.Set, if it chooses receipts.
	filter string
}

var options = []option{
	{"tenant", "NAME", `whose records; chiidem.SingleTenant's are under "global"`, ""},
	{"key", "KEY", "only this action key", "idempotency_key"},
	{"entity-key", "KEY", "only this entity", "entity_key"},
	{"action", "NAME", "only actions of this name", "action"},
	{"disposition", "WORD", "only applied, dedup, failed, unknown or conflict", "disposition"},
	{"ok", "BOOL", "true for applied and dedup, false for the rest", "ok"},
	{"payload-mismatch", "BOOL", "true for duplicates that differ from the first", "payload_mismatch"},
	{"plan-id", "ID", "only this plan", "plan_id"},
	{"request-id", "ID", "only what this request proposed", "request_id"},
	{"duplicate-of", "ID", "only duplicates of this receipt", "duplicate_of"},
	{"since", "TIME", "only from this time on", "since"},
	{"until", "TIME", "only before this time", "until"},
	{"state", "WORD", "stuck (default), pending, done, cancelled or all", ""},
	{"limit", "N", "stop after N rows (default: all)", ""},
	{"step", "DURATION", "count each span of this length apart, such as 1h or 1d", ""},
	{"format", "FORMAT", "table (default), jsonl or, for a list, csv", ""},
	{"applied", "", "the effect happened: later proposals are duplicates", ""},
	{"not-applied", "", "it did not happen: the next proposal runs", ""},
	{"reason", "TEXT", "why, or how you know; kept with the record", ""},
	{"attempt-id", "ID", "refuse if the unknown attempt is no longer this one", ""},
	{"result", "JSON", "with --applied, the result that duplicates get", ""},
	{"result-file", "FILE", "the same from a file; - is standard input", ""},
	{"follow", "", "print each receipt once, oldest first, and wait for more", ""},
	{"cursor", "CURSOR", "with --follow, go on from here", ""},
	{"cursor-file", "FILE", "with --follow, go on from this file's cursor, and keep it there", ""},
	{"all-tenants", "", "every tenant's receipts", ""},
	{"all", "", "all of the tenant's receipts", ""},
	{"before", "TIME", "only receipts older than this", ""},
	{"dry-run", "", "only count; needs no --yes", ""},
	{"yes", "", "confirm the loss", ""},
	{"dsn", "DSN", "the database (default: $DATABASE_URL)", ""},
	{"timeout", "DURATION", "wait for a connection or a query (default: 30s)", ""},
	{"help", "", "", ""},
	{"h", "", "", ""},
	{"version", "", "", ""},
}

func filterFlags() (names []string) {
	for _, o := range options {
		if o.filter != "" {
			names = append(names, o.name)
		}
	}
	return names
}

// flags holds the value of each flag that was given; a switch's is "true".
type flags map[string]string

func (f flags) has(name string) bool { return f[name] != "" }

// twoDashes has package flag spell a flag as the help does.
var twoDashes = strings.NewReplacer("defined: -", "defined: --", "argument: -", "argument: --")

// parseFlags takes flags from anywhere before a "--" and returns the other
// words. After an error, it returns those that came before.
func parseFlags(args []string) (given flags, words []string, err error) {
	given = flags{}
	var refused error // package flag would quote the value, which may be a DSN
	set := flag.NewFlagSet("", flag.ContinueOnError)
	set.SetOutput(io.Discard)
	for _, o := range options {
		define := set.Func
		if o.placeholder == "" {
			define = set.BoolFunc
		}
		define(o.name, o.help, func(value string) error {
			refused = given.add(o, value)
			return refused
		})
	}
	for len(args) > 0 {
		if err := set.Parse(args); refused != nil {
			return given, words, refused
		} else if err != nil {
			return given, words, usageError(twoDashes.Replace(err.Error()))
		}
		rest := set.Args()
		if taken := len(args) - len(rest); len(rest) == 0 || taken > 0 && args[taken-1] == "--" {
			return given, append(words, rest...), nil
		}
		words, args = append(words, rest[0]), rest[1:]
	}
	return given, words, nil
}

// add refuses what would widen a command in silence, such as an unset shell
// variable for a filter or a DSN.
func (f flags) add(o option, value string) error {
	switch {
	case f.has(o.name):
		return usagef("--%s is given twice", o.name)
	case o.placeholder == "" && value != "true":
		return usagef("--%s takes no value", o.name)
	case value == "":
		return usagef("--%s is empty", o.name)
	}
	f[o.name] = value
	return nil
}

// check holds flags and arguments against what the command takes.
func (c command) check(given flags, arguments []string) error {
	for _, name := range slices.Sorted(maps.Keys(given)) {
		if !slices.Contains(c.flags(), name) {
			return usagef("%s does not take --%s", c.name, name)
		}
	}
	switch {
	case c.argument == "" && len(arguments) > 0:
		return usagef("%s takes no arguments", c.name)
	case c.argument != "" && len(arguments) != 1:
		return usagef("%s takes one %s, not %d arguments", c.name, c.argument, len(arguments))
	}
	for _, name := range c.required {
		if !given.has(name) {
			return usagef("%s needs --%s", c.name, name)
		}
	}
	if c.destroys != "" && !given.has("yes") && !given.has("dry-run") {
		return usagef("%s needs --yes. %s", c.name, c.destroys)
	}
	return nil
}

// limit reads --limit.
func (f flags) limit() (int, error) {
	if !f.has("limit") {
		return math.MaxInt, nil
	}
	limit, err := strconv.Atoi(f["limit"])
	if err != nil || limit < 1 {
		return 0, usagef("--limit must be a number from 1 up, not %q", f["limit"])
	}
	return limit, nil
}

// duration reads a flag such as "90s" or "7d".
func (f flags) duration(name string, fallback time.Duration) (time.Duration, error) {
	if !f.has(name) {
		return fallback, nil
	}
	const longest = 366 * 24 * time.Hour
	text, days := strings.CutSuffix(f[name], "d")
	if days {
		text += "h"
	}
	d, err := time.ParseDuration(text)
	if days && d <= longest {
		d *= 24
	}
	if err != nil || d < time.Millisecond || d > longest {
		return 0, usagef("--%s must be a duration from 1ms to 366d, such as 90s, not %q", name, f[name])
	}
	return d, nil
}
