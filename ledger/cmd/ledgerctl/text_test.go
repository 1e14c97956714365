package main

import (
	"encoding/csv"
	"encoding/json"
	"errors"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/chiidem/idempotency/ledger"
)

// A colour, a title, an 8-bit CSI, an overwrite, a forged line, bidi controls,
// a line separator, a zero-width space and a hidden tag letter.
const (
	hostile        = "\x1b[31m\x1b]0;x\a\u009b2J\r\b\x7f\nforged\t\u202e\u2066\u061c\u2028\u200b\U000e0041"
	hostileSpelled = `\u001b[31m\u001b]0;x\u0007\u009b2J\u000d\u0008\u007f\nforged\t\u202e\u2066\u061c\u2028\u200b\udb40\udc41`
)

// wantInert relies on the rest of the output being ASCII.
func (w *world) wantInert(output string) {
	w.Helper()
	if bad := regexp.MustCompile(`[^ -~\n…\x{fffd}]|\nforged`).FindString(output); bad != "" || !strings.Contains(output, "forged") {
		w.Errorf("got %q in %q", bad, output)
	}
}

// everyField leaves receipts, an unknown outcome and a request that have text
// in every field that a user fills.
func (w *world) everyField(text string) {
	w.Helper()
	a := ledger.Action{Tenant: text, Key: text, EntityKey: text, Name: text}
	w.call(a, errors.New(text))
	result, err := json.Marshal(text)
	w.ok(err)
	_, err = w.led.Resolve(w.Context(), text, text, ledger.Resolution{Applied: true, Result: result, Reason: text})
	w.ok(err)
	a.Key += "2"
	w.call(a, errors.New(text))
	_, _, err = w.led.Claim(w.Context(), ledger.Request{Tenant: text, Key: text, Route: text, RequestID: text, TTL: patience})
	w.ok(err)
}

func TestStoredTextCannotReachTheTerminal(t *testing.T) {
	w := newWorld(t)
	w.everyField(hostile)
	for _, format := range []string{"table", "jsonl", "csv"} {
		w.wantInert(w.ctl("receipts", "--tenant", hostile, "--format", format))
		w.wantInert(w.ctl("unknowns", "--format", format))
	}
	w.wantInert(w.ctl("show", "--tenant", hostile, hostile, "--format", "jsonl"))
	story := w.ctl("show", "--tenant", hostile, hostile)
	w.wantInert(story)
	w.says(story, "name "+hostileSpelled)
	w.wantInert(w.ctl("resolve", "--tenant", hostile, hostile+"2", "--not-applied", "--reason", hostile))

	var result string
	r := decode[ledger.Receipt](w, "receipts", "--tenant", hostile, "--disposition", "applied")[0]
	if w.ok(json.Unmarshal(r.Result, &result)); r.Key != hostile || r.Reason != hostile || result != hostile {
		t.Errorf("jsonl changed the text: %+v", r)
	}
}

func TestErrorsCannotCarryTextToTheTerminal(t *testing.T) {
	w := newWorld(t)
	for _, args := range [][]string{
		{hostile}, {"stats", "--" + hostile}, {"stats", "---" + hostile + "\xff"}, {"stats", "--format", hostile},
		{"show", "--tenant", hostile, hostile},
		{"release", "--tenant", "acme", "--yes", hostile},
		{"receipts", "--tenant", "acme", "--since", hostile},
		{"resolve", "--tenant", "acme", "--applied", "--reason", "asked", hostile},
		{"resolve", "--tenant", "acme", "--applied", "--reason", "asked", "k", "--result-file", hostile},
		{"stats", "--dsn", w.dsn + " dbname='" + hostile + "'"}, // the server's own words
	} {
		_, _, complaint := w.try(args...)
		w.wantInert(complaint)
	}
}

func TestStoredTextCannotBecomeAFormula(t *testing.T) {
	w := newWorld(t)
	for text, want := range map[string]string{
		`=HYPERLINK("x","y")`:  `'=HYPERLINK("x","y")`,
		"+1+1":                 "'+1+1",
		"-2+3":                 "'-2+3",
		"@SUM(A1)":             "'@SUM(A1)",
		" \u00a0=1":            "' \u00a0=1",
		"＝1":                   "'＝1",
		"\t=1":                 `\t=1`,
		"a\r\n=1":              `a\u000d\n=1`,
		"a;=1;b;-2":            "a;'=1;b;'-2",
		`a",=1`:                `a",=1`,
		"a-b=c, می\u200cخواهم": "a-b=c, می\u200cخواهم",
	} {
		w.everyField(text)
		for _, command := range []string{"receipts", "unknowns"} {
			rows, err := csv.NewReader(strings.NewReader(w.ctl(command, "--tenant", text, "--format", "csv"))).ReadAll()
			w.ok(err)
			for _, name := range []string{"tenant", "entity_key", "action"} {
				if got := rows[1][slices.Index(rows[0], name)]; got != want {
					t.Errorf("%s: %s is %q, want %q", command, name, got, want)
				}
			}
			for _, cell := range slices.Concat(rows...) {
				if strings.IndexAny(strings.TrimSpace(cell), "=+-@＝") == 0 {
					t.Errorf("%s: %q is a formula", command, cell)
				}
			}
		}
	}
}

func TestATableAlignsWideTextAndClipsOnlyItsNotes(t *testing.T) {
	w := newWorld(t)
	long := strings.Repeat("x", 255)
	for _, key := range []string{"abcd", "注文", "e\u0301e\u0301🙂"} {
		w.call(ledger.Action{Tenant: "acme", Key: key, Name: "mail", EntityKey: key + long[:200]}, errors.New(long))
	}
	out := w.ctl("receipts", "--tenant", "acme")
	for _, want := range []string{" abcd  abcd" + long[:200], " 注文  注文", " e\u0301e\u0301🙂  e", " " + long[:noteLength] + "…\n"} {
		if !strings.Contains(out, want) {
			t.Errorf("%q is missing from:\n%s", want, out)
		}
	}
}
