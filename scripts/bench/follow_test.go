package main

import (
	"strings"
	"testing"
)

func TestFollowReportsTheCostAndReadsEveryReceipt(t *testing.T) {
	report := mustRun(t, "-rounds=1", "-length=10ms", "follow")
	for _, want := range []string{"| " + dedups.name + " |", "| " + applies.name + " |", "| FollowAll, 1,000 tenants |"} {
		if !strings.Contains(report, want) {
			t.Errorf("the report lacks %q:\n%s", want, report)
		}
	}
}
