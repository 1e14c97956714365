package page_test

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/migrations"
)

// execute submits a plan of three steps, whose second ends with err, and waits for it.
func (s *site) execute(id string, err error) {
	s.Helper()
	ctx, stop := context.WithCancel(s.Context())
	var executor sync.WaitGroup
	defer executor.Wait()
	defer stop()
	executor.Go(func() {
		_ = s.led.Execute(ctx, ledger.HandleCall("refund", func(_ context.Context, _ ledger.Attempt, a ledger.Action) (any, error) {
			if a.Key == "refund:"+id+"/2" {
				return nil, err
			}
			return nil, nil
		}))
	})
	if err := s.led.Submit(ctx, id, refund(id+"/1"), refund(id+"/2"), refund(id+"/3")); err != nil {
		s.Fatal(err)
	}
	if p, err := s.led.WaitForPlan(ctx, "acme", id, time.Minute); err != nil || p.State == ledger.PlanPending {
		s.Fatalf("%+v, %v", p, err)
	}
}

func TestAPlansCardTellsWhereItStandsAndWhy(t *testing.T) {
	s := newSite(t)
	declined := ledger.Final(ledger.NotApplied(errors.New(hostile)))
	s.execute("good", nil)
	s.execute("unsure", errors.New("timeout"))
	s.execute("dropped", declined)
	s.execute(hostile, declined)
	_, err := s.led.CancelPlan(t.Context(), "acme", "dropped", "the customer left")
	if err := errors.Join(err, s.led.Submit(t.Context(), "new", refund("new")),
		s.led.Submit(t.Context(), "theirs", ledger.Action{Tenant: "other", Key: "k", Name: "refund"})); err != nil {
		t.Fatal(err)
	}

	s.get("?plan_id=good", 200).says("Plan done", "refund:good/3 refund · done")
	s.get("?plan_id=unsure", 200).says("Plan stuck at step 2 of 3", "may have taken effect", "timeout", "/1 refund · done", "/2 refund · stuck", "/3 refund · not started")
	s.get("?plan_id=dropped", 200).says("Plan cancelled at step 2 of 3", "the customer left")
	s.get(s.get("?q=new", 303).Header().Get("Location"), 200).says("Plan pending at step 1 of 1", "it is due")
	s.get("?plan_id=theirs", 200).omits("Plan pending")
	if markup := s.get("?plan_id="+url.QueryEscape(hostile), 200).says("Mend the cause").all(`(<script|<img)`); markup != nil {
		t.Errorf("a plan's text became %q", markup)
	}
	s.get("", 200).says("2 plans are stuck")
}

func TestTheBannerPagesThroughStuckPlans(t *testing.T) {
	const shown = `<li><a href="\?plan_id=[^"]*"><code><bdi>(.*?)<`
	s := newSite(t)
	var ids []string
	for i := range 9 {
		ids = append(ids, fmt.Sprint(i))
		s.execute(ids[i], ledger.Final(ledger.NotApplied(errors.New("declined"))))
	}
	first := s.get("", 200).says("More than 8 plans are stuck")
	second := s.get(first.all(`href="([^"]*)">Next plans`)[0], 200).says("More plans are stuck", "First plans")
	if got := slices.Concat(first.all(shown), second.all(shown)); !slices.Equal(got, ids) {
		t.Errorf("the pages show %q", got)
	}
}

func TestThePageWorksOnASchemaWithoutPlans(t *testing.T) {
	s := newSite(t)
	for version, _, _ := migrations.Status(t.Context(), s.db.DB); version > 1; version-- {
		if err := migrations.Down(t.Context(), s.db.DB); err != nil {
			t.Fatal(err)
		}
	}
	led, err := ledger.Open(t.Context(), s.db)
	if err != nil {
		t.Fatal(err)
	}
	defer led.Close()
	s.led, s.page = led, chiidem.ReceiptsPage(led, acme)
	s.apply(refund("1"))
	s.get("", 200).says("refund:1")
	s.get("?plan_id=plan-1", 200).says("refund:1")
	s.get("?q=nothing", 200).says("Nothing is named")
}
