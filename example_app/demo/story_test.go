package main

import (
	"regexp"
	"strings"
	"testing"

	"github.com/chiidem/idempotency/ledger/ledgertest"
)

func TestMain(m *testing.M) {
	serveIfChild()
	m.Run()
}

func TestTheStoryEndsWithEachEffectDoneOnce(t *testing.T) {
	var out strings.Builder
	if err := perform(t.Context(), &out, ledgertest.DSN(t), false); err != nil {
		t.Fatalf("%v, after:\n%s", err, &out)
	}
	rest := strings.Join(strings.Fields(out.String()), " ")
	for _, want := range []string{
		`notify:order:1 1 APPLIED, 656 DEDUP Refunds paid so far: 1. Messages sent: 1\.`,
		`refund:order:2 DEDUP notify:order:2 APPLIED refund:order:3 APPLIED notify:order:3 APPLIED`,
		`Refunds paid so far: 3. Messages sent: 3\.`,
		`409 Conflict: outcome_unknown`,
		`refund:order:4 DEDUP notify:order:4 APPLIED reconciled`,
		`Refunds paid so far: 4. Messages sent: 4\.`,
		// An approval that met a locked entity proposed its refund again.
		`refund:order:1 1 APPLIED, \d{3,} DEDUP notify:order:1 1 APPLIED, 656 DEDUP`,
		`notify:order:4 1 UNKNOWN, 1 APPLIED`,
		`charge:order:5 UNKNOWN charge:order:5 APPLIED repeated.* confirm:order:5 APPLIED`,
		`The plan is done. Charges to the card: 1. Mails to the customer: 1\.`,
	} {
		at := regexp.MustCompile(want).FindStringIndex(rest)
		if at == nil {
			t.Fatalf("%q is missing, or out of order, in:\n%s", want, &out)
		}
		rest = rest[at[1]:]
	}
}
