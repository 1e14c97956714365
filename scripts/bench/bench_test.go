package main

import (
	"cmp"
	"encoding/json"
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
	report := mustRun(t, "-rounds=1", "-length=10ms", "-only=^[A-Z0-9]", "-chart", chart)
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
	for _, r := range works() {
		if r.place == citus {
			continue
		}
		if !strings.Contains(report, "| "+r.name+" |") || !strings.Contains(strings.Join(svg.Labels, "\n"), r.name) {
			t.Errorf("%q is missing from the report or the chart:\n%s", r.name, report)
		}
	}
}

func TestBothBaselinesAnswerEveryWork(t *testing.T) {
	c, err := startCluster(t.Context(), io.Discard, "")
	if err != nil {
		t.Fatal(err)
	}
	defer c.close()
	for driver := range driverNames {
		err := c.scoped(func() error {
			baseline, err := c.startBaseline(t.Context(), site{driver: driver})
			for _, w := range works() {
				if w.keys = min(w.keys, 10); err == nil {
					err = prime(t.Context(), baseline, w)
				}
				if err == nil {
					_, err = measure(t.Context(), baseline, w, limit{requests: 10})
				}
			}
			return err
		})
		if err != nil {
			t.Errorf("%s: %v", driver, err)
		}
	}
}

func TestLargeResponseIsJSONOf16KB(t *testing.T) {
	if !json.Valid(largeJSON) || len(largeJSON)>>10 != 16 {
		t.Errorf("%d bytes: %s", len(largeJSON), largeJSON)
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
	for _, args := range [][]string{
		{"race"}, {"compare", "scale"}, {"-rounds=0"}, {"-records=5"}, {"-only=("},
		{"-only=Citus"}, {"-drivers=mysql"}, {"-citus=postgres://db"}, {"-solo", "-chart=chart.svg"},
	} {
		if run(t.Context(), args, io.Discard, io.Discard) == nil {
			t.Errorf("bench %q ran", args)
		}
	}
}

func mustRun(t *testing.T, args ...string) string {
	t.Helper()
	var report strings.Builder
	args = append([]string{"-drivers", cmp.Or(os.Getenv("TEST_DATABASE_DRIVER"), libpq)}, args...)
	if err := run(t.Context(), args, &report, io.Discard); err != nil {
		t.Fatal(err)
	}
	return report.String()
}
