package chiidem_test

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"sync"
	"testing"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

func (w *world) planStep(key string) ledger.Action {
	return ledger.Action{Tenant: w.tenant, Key: key, Name: "book", Payload: []byte(`"secret"`)}
}

func TestATenantReadsItsOwnPlansOverHTTP(t *testing.T) {
	w := newWorld(t)
	ids := []string{"100%", "a%2Fb", "a/b?é", "order:7"}
	for _, id := range ids {
		w.ok(w.led.Submit(t.Context(), id, w.planStep(id)))
	}
	w.ok(w.led.Submit(t.Context(), "theirs", ledger.Action{Tenant: "other", Key: "k", Name: "book"}))
	r := chi.NewRouter()
	r.Mount("/plans", chiidem.Plans(w.led, tenantOf))
	s := w.serve(r)

	var list struct {
		Data       []json.RawMessage
		NextCursor string `json:"next_cursor"`
	}
	for _, id := range ids {
		plan, err := w.led.Plan(t.Context(), w.tenant, id)
		w.ok(err)
		want, _ := json.Marshal(plan)
		var got json.RawMessage
		w.ok(json.Unmarshal([]byte(s.do("GET", "/plans/"+url.PathEscape(id), "").body), &got))
		same(w, "the plan", string(got), string(want))
		w.ok(json.Unmarshal([]byte(s.do("GET", "/plans?state=pending&limit=1&cursor="+list.NextCursor, "").body), &list))
		same(w, "the listed plan", string(list.Data[0]), string(want))
	}
	w.ok(json.Unmarshal([]byte(s.do("GET", "/plans?state=stuck", "").body), &list))
	same(w, "stuck plans", len(list.Data), 0)

	for _, id := range []string{"theirs", "%00"} {
		s.do("GET", "/plans/"+id, "").refused(404, "not_found")
	}
	for query, word := range map[string]string{"state=lost": "lost", "limit=0": "limit", "limit=1001": "limit", "cursor=x": "cursor", "tenant=other": "tenant"} {
		s.do("GET", "/plans?"+query, "").refused(400, "invalid_parameter", word)
	}
}

func TestAPlanSharesTheFateOfItsRequestsTransaction(t *testing.T) {
	w := newWorld(t)
	ctx, stop := context.WithCancel(t.Context())
	var executor sync.WaitGroup
	defer executor.Wait()
	defer stop()
	executor.Go(func() {
		_ = w.led.Execute(ctx, ledger.HandleApply("book", func(ctx context.Context, tx *sqlx.Tx, _ ledger.Action) (any, error) { return w.insert(ctx, tx) }))
	})
	status := map[string]int{"refused": 422, "taken": 202}
	s := w.orders(func(rw http.ResponseWriter, r *http.Request) {
		id := r.Header.Get("Idempotency-Key")
		if err := w.led.Submit(r.Context(), id, w.planStep(id)); err != nil {
			t.Error(err)
		}
		rw.WriteHeader(status[id])
	}, chiidem.WithTransaction())
	for id := range status {
		s.post("/orders", id, "{}").fresh(status[id], "")
	}
	plan, err := w.led.WaitForPlan(t.Context(), w.tenant, "taken", time.Minute)
	if plan.State != ledger.PlanDone || plan.RequestID == "" {
		t.Fatalf("%+v, %v", plan, err)
	}
	w.wantRows(1, "chiidem_plans")
	w.wantRows(1, "chiidem_receipts", "request_id = '"+plan.RequestID+"'")
}
