package main

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/chiidem/idempotency/ledger"
)

func TestUnknownsListsOneTenantOrAll(t *testing.T) {
	w := newWorld(t)
	w.call(refund("done"), nil)
	w.call(refund("lost"), errTimedOut)
	w.call(ledger.Action{Tenant: "other", Key: "mail:1", Name: "mail"}, errTimedOut)

	mine := decode[ledger.ActionRecord](w, "unknowns", "--tenant", "acme")
	if len(mine) != 1 || mine[0].Key != "lost" {
		t.Fatalf("got %+v", mine)
	}
	w.says(w.ctl("unknowns"), "STARTED acme lost refund order:lost - - "+mine[0].AttemptKey, "other mail:1 mail")
	w.says(w.ctl("unknowns", "--format", "csv"), "started_at acme,lost,refund,order:lost,,,"+mine[0].AttemptKey)
}

func TestUnknownsListsEachOnceAcrossPages(t *testing.T) {
	const each = pageSize + 20
	w := newWorld(t)
	var want []string
	for _, tenant := range []string{"acme", "other"} {
		for i := range each {
			r := w.call(ledger.Action{Tenant: tenant, Key: fmt.Sprintf("k%03d", i)}, errTimedOut)
			want = append(want, r.Tenant+r.Key)
		}
	}
	for line, want := range map[string][]string{
		"": want, "--tenant other": want[each:], "--limit 1": want[:1], "--limit 130": want[:130],
	} {
		var got []string
		for _, a := range decode[ledger.ActionRecord](w, strings.Fields("unknowns "+line)...) {
			got = append(got, a.Tenant+a.Key)
		}
		if !slices.Equal(got, want) {
			t.Errorf("%q: got %q, want %q", line, got, want)
		}
	}
	if lines := strings.Count(w.ctl("unknowns", "--format", "csv"), "\n"); lines != 1+2*each {
		t.Errorf("the CSV has %d lines, want one heading and %d rows", lines, 2*each)
	}
	w.fails(exitUsage, "--limit must be", "unknowns", "--limit", "0")
}

func TestResolveKeepsItsReasonAndSettlesTheKey(t *testing.T) {
	w := newWorld(t)
	w.call(refund("went"), errTimedOut)
	w.call(refund("stayed"), errTimedOut)

	w.says(w.ctl("resolve", "went", "--tenant", "acme", "--applied", "--reason", "on the statement", "--result", `{"n": 9007199254740993}`), "APPLIED refund went")
	if r := w.call(refund("went"), nil); r.Disposition != ledger.Dedup || string(r.Result) != `{"n":9007199254740993}` {
		t.Errorf("after --applied: %s with %s", r.Disposition, r.Result)
	}
	w.says(w.ctl("resolve", "stayed", "--tenant", "acme", "--not-applied", "--reason", "the bank has none"), "FAILED refund stayed")
	if r := w.call(refund("stayed"), nil); r.Disposition != ledger.Applied {
		t.Errorf("after --not-applied: %s", r.Disposition)
	}
	w.wantRows(`chiidem_receipts WHERE (disposition, reason) IN (('APPLIED', 'on the statement'), ('FAILED', 'the bank has none'))`, 2)
	w.fails(exitFailure, "has no unknown outcome", "resolve", "went", "--tenant", "acme", "--not-applied", "--reason", "again")
}

func TestResolveSettlesOnlyTheAttemptThatItNames(t *testing.T) {
	w := newWorld(t)
	id := w.call(refund("k"), errTimedOut).ID.String()
	w.says(w.ctl("unknowns"), id)
	resolve := []string{"resolve", "k", "--tenant", "acme", "--not-applied", "--reason", "asked", "--attempt-id"}
	w.fails(exitUsage, "--attempt-id needs", append(resolve, "7")...)
	w.says(w.ctl(append(resolve, id)...), "FAILED")
	w.call(refund("k"), errTimedOut)
	w.fails(exitFailure, "not "+id, append(resolve, id)...)
}

func inUTF16(order binary.AppendByteOrder, text string) string {
	var encoded []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		encoded = order.AppendUint16(encoded, unit)
	}
	return string(encoded)
}

func TestAResultIsReadAsEditorsSaveIt(t *testing.T) {
	w := newWorld(t)
	const text, want = "{\r\n\t\"to\": \"Zoë 🙂\",\r\n\t\"sum\": 12.50\r\n}\r\n", `{"to":"Zoë 🙂","sum":12.50}`
	for key, saved := range map[string]string{
		"plain": text, "marked": "\ufeff" + text,
		"little": inUTF16(binary.LittleEndian, "\ufeff"+text), "big": inUTF16(binary.BigEndian, "\ufeff"+text),
	} {
		file := filepath.Join(t.TempDir(), "result.json")
		w.ok(os.WriteFile(file, []byte(saved), 0o600))
		w.stdin = saved
		for _, source := range []string{file, "-"} {
			key += "+"
			w.call(refund(key), errTimedOut)
			w.ctl("resolve", key, "--tenant", "acme", "--applied", "--reason", "asked", "--result-file", source)
			if got := w.call(refund(key), nil).Result; string(got) != want {
				t.Errorf("%s: got %s", key, got)
			}
		}
	}
}

func TestADoubtfulResolutionSettlesNothing(t *testing.T) {
	w := newWorld(t)
	w.call(refund("r1"), errTimedOut)
	resolve := func(more ...string) []string { return append([]string{"resolve", "r1", "--tenant", "acme"}, more...) }

	for input, complaint := range map[string]string{
		" \n":                                  "is empty",
		"{\n\"a\": 1,\n}":                      "not JSON: line 3",
		"{} {}":                                "not JSON: line 1",
		`{"a":`:                                "not JSON",
		"\"Zo\xeb\"":                           "save it as UTF-8",
		inUTF16(binary.LittleEndian, "{}"):     "save it as UTF-8",
		"\xff\xfe\"\x00\x3d\xd8\"\x00":         "save it as UTF-8", // half a surrogate pair
		"\xff\xfe1\x002":                       "save it as UTF-8",
		`"` + strings.Repeat("x", 1<<20) + `"`: "the limit is",
		strings.Repeat(" ", maxResultFile+1):   "larger than",
	} {
		w.stdin = input
		w.fails(exitUsage, complaint, resolve("--applied", "--reason", "asked", "--result-file", "-")...)
	}
	w.fails(exitUsage, "needs --reason", resolve("--applied")...)
	w.fails(exitUsage, "reason is empty", resolve("--applied", "--reason", " ")...)
	w.fails(exitUsage, "either --applied or", resolve("--reason", "asked")...)
	w.fails(exitUsage, "either --applied or", resolve("--reason", "asked", "--applied", "--not-applied")...)
	w.fails(exitUsage, "takes no value", resolve("--reason", "asked", "--applied=false")...)
	w.fails(exitUsage, "needs --applied", resolve("--reason", "asked", "--not-applied", "--result", "1")...)
	w.fails(exitUsage, "not both", resolve("--reason", "asked", "--applied", "--result", "1", "--result-file", "-")...)
	w.fails(exitFailure, "no such file", resolve("--reason", "asked", "--applied", "--result-file", filepath.Join(t.TempDir(), "none"))...)
	w.wantRows("chiidem_receipts", 1)
}
