package interop_test

import (
	"context"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-chi/chi/v5"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/ledgertest"
)

// rig is a server with one recipe, whose handler and network a test can upset.
type rig struct {
	*httptest.Server
	t *testing.T

	runs, arrivals atomic.Int32
	drop, fail     atomic.Bool // the next response, the next run
	hold           chan chan struct{}
	asked          atomic.Int32 // round trips that the ledger has made
}

func newRig(t *testing.T, recipe []chiidem.Option, handler func(*rig) http.Handler) *rig {
	t.Helper()
	g := &rig{t: t, hold: make(chan chan struct{}, 1)}
	led, _ := ledgertest.New(t, ledger.WithLogger(slog.New(slog.DiscardHandler)), ledger.WithTimeout(time.Minute),
		ledger.WithLease(time.Hour), ledger.WithSweepInterval(0), ledger.WithObserver(func(_ context.Context, e ledger.Event) {
			if e.Kind == ledger.EventBatch {
				g.asked.Add(1)
			}
		}))
	r := chi.NewRouter()
	r.Use(g.network, stripeRequestID, chiidem.Middleware(led, chiidem.SingleTenant, recipe...))
	r.Handle("/*", handler(g))
	g.Server = httptest.NewUnstartedServer(r)
	g.EnableHTTP2 = true
	g.StartTLS()
	t.Cleanup(g.Close)
	return g
}

// network loses a response after the server has made all of it.
func (g *rig) network(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		g.arrivals.Add(1)
		if g.drop.Swap(false) {
			next.ServeHTTP(httptest.NewRecorder(), r)
			panic(http.ErrAbortHandler)
		}
		next.ServeHTTP(w, r)
	})
}

// run is a handler's work. It returns its number, and false if it is to fail.
func (g *rig) run() (n int32, ok bool) {
	var release chan struct{}
	select {
	case release = <-g.hold:
	default:
	}
	n = g.runs.Add(1)
	if release != nil {
		select {
		case <-release:
		case <-g.t.Context().Done():
		}
	}
	return n, !g.fail.Swap(false)
}

// inFlight starts send, and returns once that is in its handler. finish lets it
// go on, and returns what it got.
func (g *rig) inFlight(send func() string) (finish func() string) {
	release, got, before := make(chan struct{}), make(chan string, 1), g.runs.Load()
	g.hold <- release
	go func() { got <- send() }()
	g.until("the handler runs", func() bool { return g.runs.Load() > before })
	return func() string {
		close(release)
		return <-got
	}
}

// duplicate sends twice, the second while the first is running, and lets the
// first end once the second has been seen to wait.
func (g *rig) duplicate(send func() string) string {
	finish := g.inFlight(send)
	second, before := make(chan string, 1), g.asked.Load()
	go func() { second <- send() }()
	g.until("the duplicate waits or ends", func() bool { return g.asked.Load() > before+5 || len(second) > 0 })
	return finish() + ", " + <-second
}

func (g *rig) until(what string, holds func() bool) {
	g.t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			g.t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func want[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}
