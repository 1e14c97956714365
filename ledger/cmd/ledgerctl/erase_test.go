package main

import (
	"strings"
	"testing"
)

func TestErasingPruningAndRemovingCountFirstAndCanRunAgain(t *testing.T) {
	w := newWorld(t)
	for _, key := range []string{"a", "a", "b", "b", "c"} {
		w.call(refund(key), nil)
	}
	w.request("acme", "k")
	for _, c := range []struct{ line, dry, done, again string }{
		{"erase --tenant acme --key a --reason ticket-1", "Would erase 2 receipts, 0 plans.", "Erased 2 receipts", "Erased 0 receipts"},
		{"erase --tenant acme --entity-key order:b --reason r", "Would erase 2 receipts", "Erased 2 receipts", "Erased 0 receipts"},
		{"erase --tenant acme --all --reason r", "Would erase 1 receipt,", "Erased 1 receipt,", "Erased 0 receipts"},
		{"prune --tenant acme --before 2020-01-01", "Would prune 0 receipts.", "Pruned 0 receipts.", "Pruned 0 receipts."},
		{"prune --all-tenants --before 0s", "Would prune 2 receipts.", "Pruned 2 receipts.", "Pruned 0 receipts."},
	} {
		w.fails(exitUsage, "needs --yes", strings.Fields(c.line)...)
		w.says(w.ctl(strings.Fields(c.line+" --dry-run --yes")...), c.dry, "Nothing was changed.")
		w.says(w.ctl(strings.Fields(c.line+" --yes")...), c.done)
		w.says(w.ctl(strings.Fields(c.line+" --yes")...), c.again)
	}
	shown := w.ctl("show", "--tenant=acme", "a") + w.ctl("receipts", "--tenant=acme", "--key=a", "--format=csv")
	if w.says(shown, "Applied once", "erased at 2", "Z: ticket-1", "Z,ticket-1"); strings.Contains(shown, "cents") {
		t.Errorf("the result still shows:\n%s", shown)
	}

	w.says(w.ctl("remove-tenant", "--tenant=acme", "--dry-run"), "Would remove 1 request, 3 actions, 3 receipts, 0 plans.")
	w.says(w.ctl("remove-tenant", "--tenant=acme", "--yes"), "Removed 1 request, 3 actions, 3 receipts, 0 plans.")
	if status, stdout, stderr := w.try("remove-tenant", "--tenant=acme", "--yes"); status != 0 {
		t.Errorf("again: status %d, %q, %q", status, stdout, stderr)
	}
}

func TestADoubtfulErasureIsRefusedBeforeConnecting(t *testing.T) {
	w := offline(t)
	for line, complaint := range map[string]string{
		"erase --tenant a --reason r --yes":               "one of --key, --entity-key and --all",
		"erase --tenant a --reason r --yes --all --key k": "one of --key, --entity-key and --all",
		"erase --tenant a --all --yes":                    "needs --reason",
		"prune --before 90d --yes":                        "either --tenant or --all-tenants",
		"prune --tenant a --yes":                          "needs --before",
		"prune --tenant a --before 1/2/26 --yes":          "--before must be",
		"remove-tenant --yes":                             "needs --tenant",
		"remove-tenant --tenant a":                        "needs --yes",
		"purge --tenant a --dry-run":                      "does not take --dry-run",
	} {
		w.fails(exitUsage, complaint, strings.Fields(line)...)
	}
}

func TestTenantsAreListedAndAMisspeltOneIsPointedOut(t *testing.T) {
	w := newWorld(t)
	w.says(w.ctl("tenants"), "TENANT")
	w.seed(1)
	w.request("=bolt\x1b", "k")
	if got := w.ctl("tenants", "--format=csv"); got != "tenant\n'=bolt\\u001b\nacme\n" {
		t.Errorf("got %q", got)
	}
	if got := decode[tenant](w, "tenants", "--limit=1"); len(got) != 1 || got[0].Name != "=bolt\x1b" {
		t.Errorf("got %q", got)
	}
	for _, line := range []string{"receipts --key absent", "counts --key absent", "unknowns", "show absent", "erase --key absent --reason r --yes"} {
		for tenant, noted := range map[string]bool{"acme": false, "amce": true} {
			if _, _, stderr := w.try(strings.Fields(line + " --tenant " + tenant)...); strings.Contains(stderr, "has no records at all") != noted {
				t.Errorf("%s of %s: %q", line, tenant, stderr)
			}
		}
	}
}
