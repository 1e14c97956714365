package ledger_test

import (
	"context"
	"slices"
	"sync"
	"testing"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

func TestPanicsAndTakeoversAreReported(t *testing.T) {
	w := newWorld(t)
	var mu sync.Mutex
	var got []string
	led := w.open(ledger.WithObserver(func(_ context.Context, e ledger.Event) {
		mu.Lock()
		defer mu.Unlock()
		if e.Kind != ledger.EventBatch {
			got = append(got, string(e.Kind)+" "+e.Outcome+e.Route)
		}
	}))
	for _, propose := range []func(){
		func() {
			_, _ = led.Apply(t.Context(), action("a", ""), func(context.Context, *sqlx.Tx) (any, error) { panic(errBoom) })
		},
		func() {
			_, _ = led.Call(t.Context(), action("b", ""), func(context.Context, ledger.Attempt) (any, error) { panic(errBoom) })
		},
	} {
		func() {
			defer func() { _ = recover() }()
			propose()
		}()
	}
	w.claim(w.open(), request("k", ""))
	w.lapse()
	w.store(led, request("k", ""), "")

	mu.Lock()
	defer mu.Unlock()
	if want := []string{"action failed", "action unknown", "lease taken_over"}; !slices.Equal(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}
}
