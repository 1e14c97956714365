//go:build browser

package page_test

import (
	"errors"
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger"
)

var screenshots = flag.String("screenshots", "", "a folder for pictures of the page")

const (
	verdict = `document.querySelector("#verdict").textContent`
	rows    = `document.querySelectorAll("tbody tr").length`
)

// browse opens a browser, which must have no complaints when the test ends.
func (s *site) browse() (b *browser, base string) {
	server := httptest.NewServer(http.StripPrefix("/admin/receipts", s.page))
	s.Cleanup(server.Close)
	b = newBrowser(s.T)
	s.Cleanup(func() {
		if len(b.complaints) > 0 {
			s.Errorf("the browser complained: %q", b.complaints)
		}
	})
	return b, server.URL + "/admin/receipts"
}

func TestInABrowserTheKeyboardIsEnough(t *testing.T) {
	s := newSite(t)
	s.duplicate(s.apply(refund("1")), 25, "1 second")
	b, base := s.browse()
	b.open(base)

	b.tabTo("[name=q]")
	b.write("order:1")
	b.load(b.enter)
	b.expect("location.search", "?entity_key=order%3A1")

	b.tabTo(".skip")
	b.enter()
	b.tabTo("a")
	b.expect("document.activeElement.textContent", "refund:1")
	b.load(b.enter)
	b.expect(verdict, "Applied once, deduplicated 25 times")

	b.tabTo(".total.DEDUP")
	b.load(b.enter)
	b.tabTo("[rel=next]")
	b.load(b.enter)
	b.expect(rows, "5")

	b.tabTo("summary")
	b.enter()
	b.tabTo("[name=limit]")
	b.write("7")
	b.load(b.enter)
	b.expect(rows, "7")
	b.expect(`[...document.querySelectorAll(".chip")].map(chip => chip.textContent)`, "Key: refund:1 ×,Disposition: DEDUP ×,Per page: 7 ×")
}

func TestInABrowserHostileTextIsOnlyText(t *testing.T) {
	s := newSite(t)
	s.proposeHostile()
	b, base := s.browse()
	shown := strings.NewReplacer("\u202e", `\u202e`, "\n", `\n`).Replace(hostile)

	b.open(base + "?disposition=applied")
	b.load(func() { b.eval(`document.querySelector("tbody a").click()`) })
	b.expect("document.title", shown+" · Receipts")
	b.expect(`document.querySelector(".key").textContent`, shown)
	b.expect(verdict, "Applied once")

	for _, query := range []string{"", "?idempotency_key=" + url.QueryEscape(hostile), "?q=x" + url.QueryEscape(hostile)} {
		b.open(base + query)
		b.expect(`document.querySelectorAll("script, img, [onerror], a:not([href^='?'], [href^='#'])").length`, "0")
	}
}

func TestInABrowserThePolicyLetsInOnlyTheStyle(t *testing.T) {
	b, base := newSite(t).browse()
	b.open(base)
	b.expect(`getComputedStyle(document.querySelector("main")).display`, "grid")
	if len(b.complaints) > 0 {
		t.Fatalf("the page breaks its own policy: %q", b.complaints)
	}

	b.eval(`document.body.append(Object.assign(document.createElement("script"), {text: "document.title = 'ran'"}))`)
	b.expect("document.title", "Receipts")
	for len(b.complaints) == 0 {
		b.read()
	}
	if !strings.Contains(b.complaints[0], "Content Security Policy") {
		t.Errorf("want a violation, got %q", b.complaints)
	}
	b.complaints = b.complaints[1:]
}

func TestInABrowserEveryViewFitsItsScreen(t *testing.T) {
	s := newSite(t)
	s.proposeHostile()
	s.tradeForAMoment()
	s.settle(refund("SO-10899"), true)
	s.erase("refund:SO-10899")
	b, base := s.browse()
	for _, width := range []int{320, 1100} {
		b.resize(width, 760, width < 500)
		for name, query := range map[string]string{
			"list": "", "story": "?idempotency_key=refund:SO-10884", "unknown": "?idempotency_key=notify:SO-10890",
			"hostile": "?idempotency_key=" + url.QueryEscape(hostile), "long": "?idempotency_key=javascript:alert(1)//" + strings.Repeat("W", 230),
			"settled": "?entity_key=order:SO-10899", "erased": "?idempotency_key=refund:SO-10899",
			"missed": "?q=" + strings.Repeat("W", 300),
		} {
			b.open(base + query)
			b.photograph(fmt.Sprint(name, "-", width))
			b.eval(`document.querySelector("details")?.toggleAttribute("open")`)
			b.expect("Math.max(innerWidth, document.documentElement.scrollWidth)", fmt.Sprint(width))
			b.expect(`[...document.querySelectorAll(".card, td")].filter(e => e.scrollWidth > e.clientWidth).map(e => e.textContent)`, "")
			b.expect(`new Set([...document.querySelectorAll(".axis time")].map(e => e.offsetTop)).size <= 1`, "true")
		}
	}
	b.call("Emulation.setEmulatedMedia", `{"features":[{"name":"prefers-color-scheme","value":"dark"}]}`)
	b.open(base + "?action=notify")
	b.expect("getComputedStyle(document.body).backgroundColor", "rgb(17, 21, 28)")
	b.eval(`document.querySelector("details").open = true`)
	b.photograph("dark")
}

// tradeForAMoment leaves a flood, and receipts of every other kind.
func (s *site) tradeForAMoment() {
	s.propose(refund("SO-10884"), "recall-7", uuid.NewString(), map[string]int{"refund_id": 4471, "amount_cents": 2500}, nil)
	var agents sync.WaitGroup
	for range 8 {
		agents.Go(func() {
			for range 82 {
				s.propose(refund("SO-10884"), "recall-7", uuid.NewString(), nil, nil)
			}
		})
	}
	agents.Wait()
	for i, err := range []error{errors.New("mail: no answer within 3 s"), nil, ledger.NotApplied(errors.New("mail: no such mailbox")), nil} {
		a := refund(fmt.Sprint("SO-", 10890+i))
		s.propose(a, "recall-8", uuid.NewString(), nil, nil)
		a.Payload, a.Strict = []byte(`1`), i == 3
		s.propose(a, "recall-9", uuid.NewString(), nil, nil)
		a.Key, a.Name = fmt.Sprint("notify:SO-", 10890+i), "notify"
		s.propose(a, "recall-8", uuid.NewString(), nil, err)
	}
}

func (b *browser) photograph(name string) {
	if *screenshots == "" {
		return
	}
	if err := os.WriteFile(filepath.Join(*screenshots, name+".png"), b.call("Page.captureScreenshot", `{}`).Data, 0o644); err != nil {
		b.t.Fatal(err)
	}
}
