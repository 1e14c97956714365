package main

import (
	"bufio"
	"context"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chiidem/idempotency/ledger"
)

func keysOf(receipts []ledger.Receipt) (keys string) {
	for _, r := range receipts {
		keys += r.Key + " "
	}
	return strings.TrimSpace(keys)
}

func TestAFollowerGoesOnFromItsCursorFile(t *testing.T) {
	w := newWorld(t)
	w.seed(4)
	w.call(ledger.Action{Tenant: "bolt", Key: "other"}, nil)
	for scope, wants := range map[string][]string{"--tenant=acme": {"k1 k2", "k3 k4"}, "--all-tenants": {"k1 k2", "k3 k4", "other"}} {
		file := filepath.Join(t.TempDir(), "cursor")
		for _, want := range wants {
			limit := "--limit=" + map[bool]string{true: "2", false: "1"}[strings.Contains(want, " ")]
			if got := keysOf(decode[ledger.Receipt](w, "receipts", "--follow", scope, "--cursor-file", file, limit)); got != want {
				t.Errorf("%s: got %q, want %q", scope, got, want)
			}
			// An editor may have saved it.
			text, err := os.ReadFile(file)
			w.ok(err)
			w.ok(os.WriteFile(file, []byte("\ufeff"+strings.TrimSpace(string(text))+"\r\n"), 0o600))
		}
		w.ok(os.WriteFile(file, nil, 0o600))
		w.fails(exitUsage, "holds no cursor", "receipts", "--follow", scope, "--cursor-file", file)
	}
	w.says(w.ctl("receipts", "--follow", "--all-tenants", "--limit=5", "--cursor-file", filepath.Join(t.TempDir(), "c")), "TENANT AT", "bolt")
}

func TestAFollowerWaitsForReceiptsAndSaysWhereItStopped(t *testing.T) {
	w := newWorld(t)
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	output, stdout := io.Pipe()
	var stderr strings.Builder
	ended := make(chan int)
	go func() {
		ended <- run(ctx, strings.Fields("receipts --follow --tenant acme --format csv"), environment{databaseURL: w.dsn, stdout: stdout, stderr: &stderr})
	}()
	lines := bufio.NewScanner(output)
	for _, want := range []string{"id,tenant", "first", "second"} {
		if want != "id,tenant" {
			w.call(refund(want), nil)
		}
		lines.Scan()
		w.says(lines.Text(), want)
	}
	interrupt()
	<-ended
	w.says(stderr.String(), `tenant "acme" has no records at all`)

	w.call(refund("third"), nil)
	_, after, _ := strings.Cut(stderr.String(), "--cursor ")
	cursor := strings.Fields(after)[0]
	if _, got, _ := w.try("receipts", "--follow", "--tenant=acme", "--format=csv", "--limit=1", "--cursor", cursor); strings.Count(got, "\n") != 1 || !strings.Contains(got, "third") {
		t.Errorf("it went on with %q", got)
	}
	w.ctl("remove-tenant", "--tenant=acme", "--yes")
	w.fails(exitUsage, "cursor lost", "receipts", "--follow", "--tenant=acme", "--cursor", cursor)
}

func TestAFollowerWaitsOutAnOutage(t *testing.T) {
	w := newWorld(t)
	w.seed(1)
	unlock := w.lock("chiidem_feed_batches")
	notes, stderr := io.Pipe()
	var stdout strings.Builder
	ended := make(chan int)
	go func() {
		defer close(ended)
		defer stderr.Close()
		run(t.Context(), strings.Fields("receipts --follow --tenant acme --limit 1 --timeout 3s"), environment{databaseURL: w.dsn, stdout: &stdout, stderr: stderr})
	}()
	lines := bufio.NewScanner(notes)
	lines.Scan()
	w.says(lines.Text(), "trying again")
	unlock()
	_, _ = io.Copy(io.Discard, notes)
	<-ended
	w.says(stdout.String(), "k1")
}

func TestADoubtfulFollowerIsRefusedBeforeConnecting(t *testing.T) {
	w := offline(t)
	for line, complaint := range map[string]string{
		"receipts --follow":                             "either --tenant or --all-tenants",
		"receipts --follow --tenant a --all-tenants":    "either --tenant or --all-tenants",
		"receipts --follow --tenant a --since 24h":      "does not take --since",
		"receipts --all-tenants":                        "--all-tenants needs --follow",
		"receipts --tenant a --cursor-file feed.cursor": "--cursor-file needs --follow",
	} {
		w.fails(exitUsage, complaint, strings.Fields(line)...)
	}
}
