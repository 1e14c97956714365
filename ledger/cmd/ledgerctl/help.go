package main

import (
	"context"
	"fmt"
	"runtime/debug"
	"slices"
	"strings"
)

const timeHelp = "A TIME is RFC 3339, a date in UTC such as 2026-03-01, or an age such as 24h or 7d."

func overview() string {
	var b strings.Builder
	b.WriteString("Usage: ledgerctl COMMAND [ARGUMENT] [FLAGS]\n\nLook into the idempotency ledger and look after it.\n\nCommands:\n")
	for _, c := range commands {
		fmt.Fprintf(&b, "  %-20s%s\n", c.name+" "+c.argument, c.summary)
	}
	b.WriteString(flagHelp(everywhere))
	b.WriteString("\n'ledgerctl COMMAND --help' describes a command, and --version names this build.\n")
	return b.String()
}

func (c command) help() string {
	if c.name == "" {
		return overview()
	}
	usage := []string{"Usage:", c.line(), c.argument}
	for _, name := range c.required {
		usage = append(usage, optionNamed(name).usage())
	}
	if c.destroys != "" {
		usage = append(usage, "--yes")
	}
	text := strings.Join(append(slices.DeleteFunc(usage, isEmpty), "[FLAGS]"), " ") + "\n\n"
	text += strings.Join(slices.DeleteFunc([]string{c.summary + ".", c.details, c.destroys}, isEmpty), "\n") + "\n"
	return text + flagHelp(c.flags())
}

func isEmpty(s string) bool { return s == "" }

func flagHelp(names []string) string {
	var b strings.Builder
	b.WriteString("\nFlags:\n")
	for _, name := range names {
		o := optionNamed(name)
		fmt.Fprintf(&b, "  %-25s%s\n", o.usage(), o.help)
	}
	return b.String()
}

func optionNamed(name string) option {
	return options[slices.IndexFunc(options, func(o option) bool { return o.name == name })]
}

func (o option) usage() string { return strings.TrimSpace("--" + o.name + " " + o.placeholder) }

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return "ledgerctl " + info.Main.Version + "\n"
	}
	return "ledgerctl (devel)\n"
}

// saying returns a command that only prints text.
func saying(text string) command {
	return command{run: func(_ context.Context, j *job) error {
		_, err := j.out.WriteString(text)
		return err
	}}
}
