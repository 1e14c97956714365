package page_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/chiidem/idempotency/ledger"
)

func TestTheBannerPagesThroughUnknownOutcomes(t *testing.T) {
	const keysShown, next = `<li><a href="\?idempotency_key=[^"]*"><code><bdi>(.*?)<`, `href="([^"]*)">Next keys`
	s := newSite(t)
	s.propose(ledger.Action{Tenant: "other", Key: "refund:00"}, "p", "r", nil, errors.New("timeout"))
	var keys []string
	leaveUnknown := func(n int) {
		for range n {
			keys = append(keys, s.propose(refund(fmt.Sprintf("%02d&#é", len(keys))), "p", "r", nil, errors.New("timeout")).Key)
		}
	}
	leaveUnknown(8)
	s.get("", 200).says("Find 8 actions have an unknown outcome").omits("Next keys")

	leaveUnknown(9)
	first := s.get("?disposition=applied", 200).says("More than 8 actions have an unknown outcome")
	second := s.get(first.all(next)[0], 200).says("More actions have an unknown outcome", "Disposition: APPLIED")
	toLast := second.all(next)[0]
	last := s.get(toLast, 200)
	last.omits("Next keys")
	if got := slices.Concat(first.all(keysShown), second.all(keysShown), last.all(keysShown)); !slices.Equal(got, keys) {
		t.Errorf("the pages show %q, want %q", got, keys)
	}

	if _, err := s.led.Resolve(t.Context(), "acme", keys[16], ledger.Resolution{Reason: "asked"}); err != nil {
		t.Fatal(err)
	}
	emptied := s.get(toLast, 200).says("No more actions have")
	s.get(emptied.all(`href="([^"]*)">← First keys`)[0], 200).says("More than 8 actions", "Disposition: APPLIED")
	s.get("?unknowns_cursor=!", 400).says("cursor")
}
