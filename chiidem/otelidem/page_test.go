package otelidem_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/chiidem/idempotency/ledger"
)

// section returns the text under one heading of docs/telemetry.md.
func section(t *testing.T, heading string) string {
	t.Helper()
	page, err := os.ReadFile("../../docs/telemetry.md")
	if err != nil {
		t.Fatal(err)
	}
	_, text, _ := strings.Cut(string(page), "# "+heading)
	text, _, _ = strings.Cut(text, "\n#")
	return text
}

// kinds returns each kind of event that the ledger declares, with its comment.
func kinds(t *testing.T) map[ledger.EventKind]string {
	t.Helper()
	found := map[ledger.EventKind]string{}
	for _, name := range []string{"event.go", "plan_event.go"} {
		file, err := parser.ParseFile(token.NewFileSet(), "../../ledger/"+name, nil, parser.ParseComments)
		if err != nil {
			t.Fatal(err)
		}
		for node := range ast.Preorder(file) {
			if spec, ok := node.(*ast.ValueSpec); ok && spec.Type != nil && types.ExprString(spec.Type) == "EventKind" {
				found[ledger.EventKind(strings.Trim(types.ExprString(spec.Values[0]), `"`))] = spec.Doc.Text()
			}
		}
	}
	if len(found) == 0 {
		t.Fatal("ledger/event.go declares no kind")
	}
	return found
}

func TestThePageHasEveryKindAndOutcome(t *testing.T) {
	table := section(t, "Kinds and outcomes")
	for kind, comment := range kinds(t) {
		rows := strings.Join(regexp.MustCompile("(?m)^\\| `"+string(kind)+"` .*").FindAllString(table, -1), "")
		if rows == "" {
			t.Errorf("the page lacks the kind %s", kind)
		}
		for _, outcome := range regexp.MustCompile(`"(\w+)"`).FindAllStringSubmatch(comment, -1) {
			if !strings.Contains(rows, "`"+outcome[1]+"`") {
				t.Errorf("the page lacks the outcome %s of %s", outcome[1], kind)
			}
		}
	}
}

func TestThePageHasEveryMetricAndNoOther(t *testing.T) {
	m, table := newMeters(t), section(t, "Metrics")
	for kind := range kinds(t) {
		m.observe(t.Context(), ledger.Event{Kind: kind, Outcome: "unknown", Count: 1, Duration: time.Second, Err: errSecret})
	}
	recorded := m.collect()
	for _, metric := range recorded {
		if !strings.Contains(table, "\n| `"+metric.Name+"` |") {
			t.Errorf("the page lacks %s", metric.Name)
		}
	}
	if shown := strings.Count(table, "\n| `chiidem."); shown != len(recorded) {
		t.Errorf("the page has %d metrics, and the observer %d", shown, len(recorded))
	}
}
