package main

import (
	"net"
	"os"
	"strings"
	"testing"
)

func TestHelpNeedsNoDatabaseAndGoesToStandardOutput(t *testing.T) {
	w := offline(t)
	for _, c := range commands {
		for _, args := range []string{"help", "--help", "-h", "migrate --help"} {
			w.says(w.ctl(strings.Fields(args)...), c.name, c.summary)
		}
		for _, args := range []string{"help " + c.name, c.name + " --help", "-h " + c.name} {
			w.says(w.ctl(strings.Fields(args)...), "Usage: ledgerctl "+c.name, "--dsn DSN")
		}
	}
	w.says(w.ctl("purge", "-h"), "purge --tenant NAME --yes [FLAGS]")
	w.says(w.ctl("--version"), "ledgerctl ")
}

func TestTheManualNamesEveryCommandAndFlag(t *testing.T) {
	w := offline(t)
	page, err := os.ReadFile("../../../docs/operations.md")
	w.ok(err)
	for _, c := range commands {
		w.says(string(page), "`"+c.name)
		for _, name := range c.flags() {
			w.says(string(page), "`--"+name)
		}
	}
}

func TestMisuseIsRefusedBeforeConnecting(t *testing.T) {
	w := offline(t)
	for line, complaint := range map[string]string{
		"":                                   "a command is needed",
		"recipts":                            `unknown command "recipts"`,
		"help recipts":                       `unknown command "recipts"`,
		"migrate":                            "up, down, status, distribute",
		"migrate sideways":                   "up, down, status, distribute",
		"stats":                              "set DATABASE_URL or give --dsn",
		"stats --dsn=":                       "--dsn is empty",
		"stats --verbose":                    "--verbose\nSee 'ledgerctl stats --help'.",
		"stats --format":                     "needs an argument: --format",
		"stats --format xml":                 "table, jsonl or csv",
		"stats --timeout 5":                  "--timeout must be a duration",
		"stats now":                          "takes no arguments",
		"sweep --tenant acme":                "sweep does not take --tenant",
		"show --tenant acme":                 "takes one KEY, not 0",
		"show --tenant acme a b":             "takes one KEY, not 2",
		"show --tenant acme a --format csv":  "receipts --key",
		"receipts":                           "needs --tenant",
		"receipts --tenant a --tenant b":     "--tenant is given twice",
		"receipts --tenant a --key=":         "--key is empty",
		"receipts --tenant a --limit 0":      "--limit must be",
		"receipts --tenant a --since 1/2/26": "RFC 3339",
		"counts --tenant a --disposition ok": "APPLIED, DEDUP",
		"counts --tenant a --step 400d":      "--step must be",
	} {
		w.fails(exitUsage, complaint, strings.Fields(line)...)
	}
}

func TestFlagsStandAnywhereBeforeADoubleDash(t *testing.T) {
	w := newWorld(t)
	w.call(refund("k"), nil)
	w.call(refund("--yes"), nil)
	for _, line := range []string{"show k --tenant acme", "show -tenant=acme k", "--tenant acme show k", "show --tenant acme -- --yes"} {
		w.says(w.ctl(strings.Fields(line)...), "Applied once")
	}
	dsn := w.dsn
	w.dsn = "not a DSN"
	w.says(w.ctl("migrate", "--dsn", dsn, "status"), "the latest")
}

// listen returns an address that takes connections and never answers.
func (w *world) listen() (addr string, listener net.Listener) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	w.ok(err)
	w.Cleanup(func() { listener.Close() })
	return listener.Addr().String(), listener
}

func TestNoMessageShowsAPassword(t *testing.T) {
	w := newWorld(t)
	addr, _ := w.listen()
	url := "postgres://app:hunter2@" + addr + "/shop"
	check := func(status int, complaint string, args ...string) {
		t.Helper()
		if said := w.fails(status, complaint, args...); strings.Contains(said, "hunter") {
			t.Errorf("%q shows the password: %s", args, said)
		}
	}

	check(exitFailure, "no answer within 50ms", "stats", "--timeout", "50ms", "--dsn", url)
	check(exitFailure, "connect:", "stats", "--dsn", w.dsn+" password=hunter2 dbname=missing")
	check(exitFailure, "connect:", "stats", "--dsn", w.dsn+" dbname= password=hunter2")
	check(exitUsage, "sslmode", "stats", "--dsn", url+"?sslmode=maybe")
	for _, dsn := range []string{
		"postgres://app:hunter%zz@" + addr,
		"postgres://app:hunter/2@" + addr,
		"postgres://app:hunter#2@" + addr,
		"postgres://app:a@" + addr + "/hunter2@" + addr,
		url + "\x7f",
		w.dsn + " password=a hunter2",
		w.dsn + " password='hunter2",
		w.dsn + " port= password=hunter2",
		w.dsn + " pg://app:hunter2@db/shop?sslmode=disable",
	} {
		check(exitUsage, "", "stats", "--dsn", dsn)
	}
	check(exitUsage, "unknown command", url, "stats")
	check(exitUsage, "no arguments", "stats", url)
	check(exitUsage, "bad flag syntax", "stats", "---dsn="+url)
	check(exitUsage, "twice", "stats", "--dsn", url, "--dsn", url)
	check(exitUsage, "--format", "stats", "--format", "host=db password = hunter2")
	check(exitFailure, "has no action", "show", "--tenant", "acme", url)
	if w.dsn = url; strings.Contains(w.ctl("stats", "--help"), "hunter") {
		t.Error("the help shows the password")
	}
}
