package chiidem_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

// leftBehind returns the gate of a handler that still runs after its server's Shutdown.
func (w *world) leftBehind() *gate {
	g := w.gate()
	s := w.serve(router(g.then(w.create), timeoutHandler, w.middleware()))
	ctx, hangUp := context.WithCancel(w.Context())
	go s.send(s.request("POST", "/orders", strings.NewReader("{}"), "Idempotency-Key", "k").WithContext(ctx))
	receive(w, "the handler", g.reached)
	hangUp()
	w.ok(s.Config.Shutdown(w.Context()))
	return g
}

func TestShutdownWaitsForAHandlerThatTheServerHasLeft(t *testing.T) {
	w := newWorld(t)
	g, done := w.leftBehind(), make(chan error, 1)
	go func() { done <- w.led.Shutdown(w.Context()) }()
	late, probes := w.orders(answer(200, "served"), chiidem.WithFailOpen()), 0
	w.until("new keys are refused, also when failing open", func() bool {
		probes++
		return late.post("/orders", fmt.Sprint(probes), "").StatusCode == http.StatusServiceUnavailable
	})
	select {
	case err := <-done:
		w.Fatalf("Shutdown returned %v while the handler ran", err)
	case <-time.After(100 * time.Millisecond):
	}
	g.open()
	w.ok(receive(w, "Shutdown", done))
	late.order().has("Retry-After", "2").refused(503, "ledger_unavailable")
	w.serve(router(w.create, w.open(2).middleware())).order().replayed(201, "run 1")
}

func TestCloseTellsOfAHandlerThatTheServerHasLeft(t *testing.T) {
	w := newWorld(t)
	g := w.leftBehind()
	err := w.led.Close()
	same(w, fmt.Sprint("the claim is counted: ", err), errors.Is(err, ledger.ErrUnavailable) && strings.Contains(err.Error(), "1 claims"), true)
	g.open()
	w.event(ledger.EventWrite, "abandoned")
	w.serve(router(w.create, w.open(2).middleware())).order().refused(409, "idempotency_in_progress")
}

func TestAClosedLedgerRunsNoKeyedRequestEvenFailingOpen(t *testing.T) {
	w := newWorld(t)
	s := w.orders(w.create, chiidem.WithFailOpen())
	s.order().fresh(201, "run 1")
	w.ok(w.led.Close())
	for _, key := range []string{"k", "new"} {
		s.post("/orders", key, "{}").refused(503, "ledger_unavailable")
	}
	w.wantRuns(1)
	s.do("POST", "/orders", "{}").fresh(201, "run 2") // without a key there is nothing to guard
}
