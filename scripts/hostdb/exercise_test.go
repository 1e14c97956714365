package hostdb_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chiidem/idempotency/ledger"
)

// once sends a request and its retry, and fails unless the second replays the first.
func (h *host) once(ctx context.Context, route, key, response string) error {
	var runs []string
	for deadline := time.Now().Add(patience); len(runs) < 2; {
		w := h.post(ctx, route, key, response)
		if w.Code == http.StatusServiceUnavailable && h.retries && time.Now().Before(deadline) {
			time.Sleep(pollInterval)
			continue
		}
		if w.Code != http.StatusCreated || w.Body.String() != response {
			return fmt.Errorf("POST %s, try %d: status %d, %d bytes: %.200q", route, len(runs)+1, w.Code, w.Body.Len(), w.Body)
		}
		runs = append(runs, w.Header().Get("Run"))
	}
	if runs[0] != runs[1] {
		return fmt.Errorf("POST %s ran twice", route)
	}
	return nil
}

// awkward is text that would end a literal or an array's element.
const awkward = `'"\,{}$1 é`

// exercise goes through the library's statements. Every key, entity, result,
// error and response that it stores has mark in it.
func (h *host) exercise(t *testing.T, mark string) {
	t.Helper()
	h.exerciseOneTenant(t, mark)
	_, err := h.led.Sweep(t.Context())
	must(t, err)
}

func (h *host) exerciseOneTenant(t *testing.T, mark string) {
	t.Helper()
	ctx := t.Context()
	for _, route := range routes {
		must(t, h.once(ctx, route, mark+route, strings.Repeat(mark+awkward+"\x00\xff", 2048/len(mark))))
	}
	must(t, h.once(ctx, "/plain", mark+"/small", mark))
	must(t, h.once(ctx, "/plain", mark+"/empty", ""))
	must(t, h.once(ctx, "/plain", mark+"/large", strings.Repeat(mark, 100_000/len(mark))))

	for _, key := range []string{mark + "/joined", mark + "/apply", mark + "/call"} {
		h.wantCall(t, action(key), nil, ledger.Dedup, resultOf(key))
	}
	a := action(mark + awkward)
	a.EntityKey, a.Payload = a.Key, []byte(`"`+mark+`"`)
	h.wantCall(t, a, ledger.NotApplied(errors.New(mark)), ledger.Failed, "")
	h.wantCall(t, a, errors.New(mark), ledger.Unknown, "")
	unknowns, err := h.led.Unknowns(ctx, tenant)
	if err != nil || len(unknowns) != 1 || unknowns[0].Key != a.Key {
		t.Fatalf("unknown: %+v, %v; want %q", unknowns, err, a.Key)
	}
	h.wantCall(t, a, nil, ledger.Applied, resultOf(a.Key), ledger.WithSafeRepeat())

	page, err := h.led.Receipts(ctx, ledger.Query{Tenant: tenant, Key: a.Key, EntityKey: a.EntityKey})
	if err != nil || len(page.Receipts) != 3 {
		t.Fatalf("receipts: %+v, %v; want 3", page.Receipts, err)
	}
	records, err := h.led.Inspect(ctx, tenant, mark+"/plain")
	if err != nil || len(records.Requests) != 1 {
		t.Fatalf("records: %+v, %v; want one request", records, err)
	}
	if forgotten, err := h.led.Forget(ctx, tenant, mark+"/plain"); forgotten != 1 || err != nil {
		t.Fatalf("Forget: %d, %v", forgotten, err)
	}

	step := action(mark + "/step")
	step.Payload = a.Payload
	must(t, h.led.Submit(ctx, mark, step))
	if plan, err := h.led.CancelPlan(ctx, tenant, mark, mark); plan.State != ledger.PlanCancelled || err != nil {
		t.Fatalf("CancelPlan: %+v, %v", plan, err)
	}
	if page, err = h.led.Follow(ctx, tenant, "", 3); len(page.Receipts) != 3 || err != nil {
		t.Fatalf("Follow: %+v, %v", page, err)
	}
}

// wantCall proposes a with an effect that ends in failure, or succeeds if that is nil.
func (h *host) wantCall(t *testing.T, a ledger.Action, failure error, want ledger.Disposition, result string, options ...ledger.CallOption) {
	t.Helper()
	receipt, err := h.led.Call(t.Context(), a, func(context.Context, ledger.Attempt) (any, error) { return resultOf(a.Key), failure }, options...)
	if receipt.Disposition != want || (err == nil) != (failure == nil) || failure == nil && decode(t, receipt.Result) != result {
		t.Fatalf("%s: %+v, %v; want %s", a.Key, receipt, err, want)
	}
}

// crowd has several clients send to each of the routes at once, so that they share batches.
func (h *host) crowd(t *testing.T, clients int, routes ...string) {
	t.Helper()
	var wg sync.WaitGroup
	for i := range clients {
		wg.Go(func() {
			for _, route := range routes {
				key := newKey()
				if err := h.once(t.Context(), route, key, strings.Repeat(key+awkward, i)); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
}
