package main

import (
	"regexp"
	"strings"
	"testing"
)

func TestPlansAreDrainedWithAndWithoutABacklog(t *testing.T) {
	report := mustRun(t, "-rounds=1", "-records=10000", "-length=10ms", "plans")
	if !regexp.MustCompile(`(?s)Direct Calls \| [1-9].*One-step plans \| [1-9].*backlog of 10,000 \| [1-9].*On another \| \d.*idle makes \d`).MatchString(report) {
		t.Errorf("a figure is missing from:\n%s", report)
	}
}

func TestAnUpgradeUnderLoadFailsNoRequest(t *testing.T) {
	if report := mustRun(t, "-records=10000", "-length=100ms", "upgrade"); !strings.Contains(report, "Around the upgrade") {
		t.Errorf("the report is:\n%s", report)
	}
}
