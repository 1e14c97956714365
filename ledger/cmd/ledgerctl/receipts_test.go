package main

import (
	"context"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/chiidem/idempotency/ledger"
)

type origin string

func (o origin) RequestID() string { return string(o) }
func (origin) Route() string       { return "/refunds" }

func TestEveryFilterChoosesItsReceipts(t *testing.T) {
	w := newWorld(t)
	w.seed(1)
	first := w.call(refund("a"), nil)
	changed := refund("a")
	changed.Payload = json.RawMessage(`1`)
	w.call(changed, nil)
	w.call(ledger.Action{Tenant: "acme", Key: "b", Name: "mail"}, ledger.NotApplied(errTimedOut))
	_, err := w.led.RunPlan(ledger.ContextWithOrigin(w.Context(), origin("req-7")), "plan-3",
		ledger.CallStep(refund("c"), func(context.Context, ledger.Attempt) (any, error) { return nil, nil }))
	w.ok(err)
	w.call(ledger.Action{Tenant: "other", Key: "a", Name: "refund"}, nil)

	for filters, want := range map[string]string{
		"":                                    "c:APPLIED b:FAILED a:DEDUP a:APPLIED k1:APPLIED",
		"--key a":                             "a:DEDUP a:APPLIED",
		"--entity-key order:c":                "c:APPLIED",
		"--action mail":                       "b:FAILED",
		"--disposition dEdUp":                 "a:DEDUP",
		"--ok false":                          "b:FAILED",
		"--payload-mismatch=true":             "a:DEDUP",
		"--plan-id plan-3":                    "c:APPLIED",
		"--request-id req-7":                  "c:APPLIED",
		"--duplicate-of " + first.ID.String(): "a:DEDUP",
		"--since 24h --disposition applied":   "c:APPLIED a:APPLIED",
		"--until 7d":                          "k1:APPLIED",
		"--until 2020-01-02":                  "k1:APPLIED",
		"--until 2020-01-01T02:00:00+02:00":   "",
		"--limit 2":                           "c:APPLIED b:FAILED",
	} {
		var got []string
		for _, r := range decode[ledger.Receipt](w, strings.Fields("receipts --tenant acme "+filters)...) {
			got = append(got, r.Key+":"+string(r.Disposition))
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%s: got %q, want %q", filters, got, want)
		}
	}
}

func TestEveryFormatListsEachReceiptOnceAcrossPages(t *testing.T) {
	w := newWorld(t)
	const total = 250
	w.seed(total)
	for format, headings := range map[string]int{"table": 1, "CSV": 1, "jsonl": 0} {
		for _, limit := range []int{100, 101, total, 1000} {
			out := w.ctl("receipts", "--tenant", "acme", "--format", format, "--limit", fmt.Sprint(limit))
			lines := slices.Collect(strings.Lines(out))[headings:]
			if len(lines) != min(limit, total) {
				t.Fatalf("%s with limit %d: %d rows", format, limit, len(lines))
			}
			for i, line := range lines {
				w.says(strings.NewReplacer(`"`, " ", ",", " ").Replace(line), fmt.Sprintf(" k%d ", total-i))
			}
		}
		if out := w.ctl("receipts", "--tenant", "acme", "--key", "absent", "--format", format); strings.Count(out, "\n") != headings {
			t.Errorf("%s of nothing: %q", format, out)
		}
	}
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestAPageIsPrintedBeforeTheNextIsRead(t *testing.T) {
	w := newWorld(t)
	w.seed(250)
	for _, format := range []string{"table", "csv", "jsonl"} {
		ctx, interrupt := context.WithCancel(t.Context())
		var out, complaint strings.Builder
		status := run(ctx, []string{"receipts", "--tenant", "acme", "--format", format}, environment{
			databaseURL: w.dsn, stderr: &complaint,
			stdout: writerFunc(func(p []byte) (int, error) {
				interrupt()
				return out.Write(p)
			}),
		})
		interrupt()
		if rows := strings.Count(out.String(), "seed"); status == 0 || rows != 100 || !strings.HasSuffix(out.String(), "\n") {
			t.Errorf("%s: status %d after %d rows, want a failure after one whole page", format, status, rows)
		}
		w.says(complaint.String(), "interrupted")
	}
}

func TestCSVAndJSONCarryEveryFieldOfAReceipt(t *testing.T) {
	w := newWorld(t)
	w.call(refund("a"), errTimedOut)
	_, err := w.led.Resolve(t.Context(), "acme", "a", ledger.Resolution{Applied: true, Result: json.RawMessage(`{"n":[1,"two"]}`), Reason: "asked, twice"})
	w.ok(err)
	w.call(refund("a"), nil)
	page, err := w.led.Receipts(t.Context(), ledger.Query{Tenant: "acme"})
	w.ok(err)

	objects := decode[map[string]json.RawMessage](w, "receipts", "--tenant", "acme")
	rows, err := csv.NewReader(strings.NewReader(w.ctl("receipts", "--tenant", "acme", "--format", "csv"))).ReadAll()
	w.ok(err)
	for i, receipt := range page.Receipts {
		var fields map[string]json.RawMessage
		encoded, err := json.Marshal(receipt)
		w.ok(err)
		w.ok(json.Unmarshal(encoded, &fields))
		if !reflect.DeepEqual(objects[i], fields) {
			t.Errorf("jsonl has %s, want %s", objects[i], fields)
		}
		for name, value := range fields {
			var want string
			if json.Unmarshal(value, &want) != nil {
				want = string(value)
			}
			if column := slices.Index(rows[0], name); column < 0 || rows[i+1][column] != want {
				t.Errorf("csv lacks %s = %q: %q", name, want, rows[i+1])
			}
		}
	}
}

func TestCountsGivesTotalsAndSpans(t *testing.T) {
	w := newWorld(t)
	w.seed(30)
	w.call(refund("k1-again"), errTimedOut)
	w.says(w.ctl("counts", "--tenant", "acme"), "DISPOSITION RECEIPTS FIRST LAST APPLIED 30 2020-01-01T00:00:00.000Z 2020-01-02T05:00:00.000Z UNKNOWN 1 ")

	want := `start,disposition,receipts,first,last
2020-01-01T00:00:00Z,APPLIED,24,2020-01-01T00:00:00Z,2020-01-01T23:00:00Z
2020-01-02T00:00:00Z,APPLIED,6,2020-01-02T00:00:00Z,2020-01-02T05:00:00Z
`
	if got := w.ctl("counts", "--tenant", "acme", "--action", "seed", "--step", "1d", "--format", "csv"); got != want {
		t.Errorf("got:\n%swant:\n%s", got, want)
	}
	want = `{"disposition":"APPLIED","first":"2020-01-01T01:00:00Z","last":"2020-01-01T01:00:00Z","receipts":1}` + "\n"
	if got := w.ctl("counts", "--tenant", "acme", "--key", "k2", "--format", "jsonl"); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
