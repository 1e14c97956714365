package main

import (
	"encoding/xml"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// These runs are too short to measure anything. They show that the benchmark
// works, and its client checks every answer of both contenders.

func TestCompareReportsAndDrawsEveryRow(t *testing.T) {
	chart := filepath.Join(t.TempDir(), "chart.svg")
	report := mustRun(t, "-rounds=1", "-length=10ms", "-only=^[A-Z]", "-chart", chart)
	drawn, err := os.ReadFile(chart)
	if err != nil {
		t.Fatal(err)
	}
	var svg struct {
		Labels []string `xml:"text"`
	}
	if err := xml.Unmarshal(drawn, &svg); err != nil {
		t.Fatal(err)
	}
	for _, r := range rows() {
		if !strings.Contains(report, "| "+r.name+" |") || !strings.Contains(strings.Join(svg.Labels, "\n"), r.name) {
			t.Errorf("%q is missing from the report or the chart:\n%s", r.name, report)
		}
	}
}

func TestScaleFindsEveryPageInAnIndex(t *testing.T) {
	report := mustRun(t, "-rounds=1", "-records=10000", "scale")
	for _, want := range []string{"| chiidem_requests | 10,000 |", "| chiidem_receipts | 10,000 |", "| duplicate_of="} {
		if !strings.Contains(report, want) {
			t.Errorf("the report lacks %q:\n%s", want, report)
		}
	}
}

func TestNonsenseIsRefused(t *testing.T) {
	for _, args := range [][]string{{"race"}, {"compare", "scale"}, {"-rounds=0"}, {"-records=5"}, {"-only=("}} {
		if run(t.Context(), args, io.Discard, io.Discard) == nil {
			t.Errorf("bench %q ran", args)
		}
	}
}

func mustRun(t *testing.T, args ...string) string {
	t.Helper()
	var report strings.Builder
	if err := run(t.Context(), args, &report, io.Discard); err != nil {
		t.Fatal(err)
	}
	return report.String()
}
