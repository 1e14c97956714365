package page_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

const story = "?idempotency_key=refund:1"

func TestAStoryTellsWhyNotTwice(t *testing.T) {
	s := newSite(t)
	s.get(story, 200).says("No record")
	first := s.apply(refund("1"))
	s.get(story, 200).says("Applied once Recorded at "+first.At.Format("2006-01-02 15:04:05.000"),
		"Entity order:1 Plan plan-1 Request request-1", `Result {"refund_id":7}`)

	s.duplicate(first, 655, "1 millisecond")
	s.propose(refund("1"), "plan-2", "request-2", nil, nil)
	s.get(story, 200).says("Applied once, deduplicated 656 times", "did nothing", "request-2").omits("something else")
	s.get(story+"&disposition=failed&since=2999-01-01", 200).says("deduplicated 656 times", "No receipts match")

	other := refund("1")
	other.Payload = []byte(`{"cents":1}`)
	s.apply(other)
	other.Strict = true
	s.apply(other)
	s.get(story, 200).says("deduplicated 657 times", "1 of them asked for something else", "Refused as different once")
}

func TestAStoryFollowsAnActionThroughFailureAndDoubt(t *testing.T) {
	s := newSite(t)
	s.propose(refund("1"), "p", "r", nil, ledger.NotApplied(errors.New("card declined")))
	s.get(story, 200).says("Not applied", "Error card declined", "Failed once")

	s.propose(refund("1"), "p", "r", nil, errors.New("timeout"))
	s.get(story, 200).says("Outcome unknown", "Error timeout", "Key given to the other side")
	s.get("?disposition=applied", 200).says("1 action has an unknown outcome refund:1")

	if _, err := s.led.Resolve(t.Context(), "acme", "refund:1", ledger.Resolution{Applied: true, Reason: "on the statement"}); err != nil {
		t.Fatal(err)
	}
	s.get(story, 200).says("Applied once", "Settled on the statement", "Failed once", "Was in doubt once")
	s.get("", 200).omits("unknown outcome")

	s.duplicate(s.apply(refund("1")), 1000, "1 second")
	s.get(story, 200).says("deduplicated 1,001 times", "too many duplicates to check").omits("did nothing")
}

func TestAStoryAdmitsThatALateResultMayBeASecondEffect(t *testing.T) {
	s := newSite(t)
	began, thaw := make(chan struct{}), make(chan struct{})
	var frozen sync.WaitGroup
	frozen.Go(func() {
		_, err := s.led.Call(t.Context(), refund("1"), func(context.Context, ledger.Attempt) (any, error) {
			close(began)
			<-thaw
			return "late", nil
		})
		if err != nil {
			t.Error(err)
		}
	})
	finish := sync.OnceFunc(func() { close(thaw); frozen.Wait() })
	defer finish()
	<-began
	s.get(story, 200).says("In flight", "Entity order:1")
	s.get("?q=refund:1", 303)

	s.db.MustExec(`UPDATE chiidem_actions SET lease_until = '2001-01-01'`)
	s.get(story, 200).says("Outcome unknown")
	if _, err := s.led.Resolve(t.Context(), "acme", "refund:1", ledger.Resolution{Reason: "not on the statement"}); err != nil {
		t.Fatal(err)
	}
	s.get(story, 200).says("Not applied")
	s.apply(refund("1"))
	finish()
	s.get(story, 200).says("Applied, perhaps twice", "late result").omits("Applied once")
}

func TestAHeaderKeyLeadsToItsRequestsActions(t *testing.T) {
	s := newSite(t)
	api := chiidem.Middleware(s.led, acme, chiidem.WithMaxKeyLength(300))(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, err := s.led.Apply(r.Context(), refund("1"), func(context.Context, *sqlx.Tx) (any, error) { return nil, nil }); err != nil {
			t.Error(err)
		}
		w.WriteHeader(http.StatusCreated)
	}))
	for _, key := range []string{"k1", strings.Repeat("k", 300)} {
		r := httptest.NewRequest(http.MethodPost, "/refunds", nil)
		r.Header.Set("Idempotency-Key", key)
		api.ServeHTTP(httptest.NewRecorder(), r)

		page := s.get(s.get("?q="+key, 303).Header().Get("Location"), 200).
			says("A request's Idempotency-Key", "POST /refunds", "answered 201, which is replayed until")
		if ids := s.get(page.all(`href="(\?request_id.*?)"`)[0], 200).says("refund:1").receiptIDs(); len(ids) != 1 {
			t.Errorf("the request has %d receipts, want 1", len(ids))
		}
	}
}
