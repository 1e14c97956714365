package page_test

import (
	"errors"
	"testing"
	"time"

	"github.com/chiidem/idempotency/ledger"
)

// settle leaves a's outcome unknown, and then resolves it.
func (s *site) settle(a ledger.Action, applied bool) {
	s.Helper()
	s.propose(a, "plan-1", "request-1", nil, errors.New("no parcel for 7 Elm Street"))
	if _, err := s.led.Resolve(s.Context(), a.Tenant, a.Key, ledger.Resolution{Applied: applied, Reason: "asked at Elm Street"}); err != nil {
		s.Fatal(err)
	}
}

func (s *site) erase(key string) {
	s.Helper()
	if _, err := s.led.Erase(s.Context(), ledger.Erasure{Tenant: "acme", Key: key, Reason: "ticket <812>"}); err != nil {
		s.Fatal(err)
	}
}

func TestASettledActionDoesNotLookUnknown(t *testing.T) {
	s := newSite(t)
	s.settle(refund("1"), true)
	s.settle(refund("2"), false)
	s.get("", 200).says("2 UNKNOWN, settled since", "refund:1 refund Settled since: applied", "refund:2 refund Settled since: not applied")

	s.propose(refund("3"), "plan-1", "request-1", nil, errors.New("timeout"))
	s.get("", 200).says("3 UNKNOWN", "Settled since: applied").omits("UNKNOWN, settled")
	s.get("?entity_key=order:1", 200).says("1 UNKNOWN, settled since")
	s.get("?idempotency_key=refund:1", 200).says("1 UNKNOWN, settled since")
	s.get("?idempotency_key=refund:3", 200).says("Outcome unknown").omits("ettled since")
}

func TestAnErasedReceiptSaysWhenAndWhy(t *testing.T) {
	s := newSite(t)
	s.settle(refund("1"), false)
	s.erase("refund:1")
	s.get("", 200).says("Erased at 2", ": ticket <812>").omits("Elm")
	s.get("?idempotency_key=refund:1", 200).says("Not applied", "Erased at 2").omits("Elm")

	if _, err := s.led.Prune(t.Context(), ledger.Pruning{Tenant: "acme", Before: time.Now()}); err != nil {
		t.Fatal(err)
	}
	s.get("?idempotency_key=refund:1", 200).says("Not applied").omits("FAILED refund:1")
}

func TestTheAxisIsTheDayThatTheCaptionNames(t *testing.T) {
	s := newSite(t)
	s.duplicate(s.apply(refund("1")), 3, "10 milliseconds")
	labels := s.get("", 200).says("in the last 24 hours", "per 30 minutes").all(`<time>(.*?)</time>`)
	from, errFrom := time.Parse("2006-01-02 15:04", labels[0])
	to, errTo := time.Parse("2006-01-02 15:04", labels[1])
	if span := to.Sub(from); errFrom != nil || errTo != nil || span < 24*time.Hour || span > 25*time.Hour {
		t.Errorf("the axis runs from %q to %q", labels[0], labels[1])
	}
}
