package testapp

import (
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"runtime"
	"runtime/pprof"
	"strings"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

// Config is what an app needs, in a form that can be handed to a process.
type Config struct {
	DSN, ProviderURL         string
	Pool                     int
	Lease, LockWait, Timeout time.Duration
	// Sweep is the pause between sweeps, and zero for none.
	Sweep time.Duration
}

// App is the service. It is an [http.Handler].
type App struct {
	http.Handler
	DB     *sqlx.DB
	Ledger *ledger.Ledger

	providerURL string
	client      *http.Client
	halt        func()
}

// Open connects an app. An attempt that reaches its HaltAt waits for halt to return.
func Open(ctx context.Context, c Config, halt func(), options ...ledger.Option) (*App, error) {
	db, err := sqlx.Open("postgres", c.DSN)
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(c.Pool)
	db.SetMaxIdleConns(c.Pool)
	led, err := ledger.Open(ctx, db, append(options,
		ledger.WithLease(c.Lease), ledger.WithLockWait(c.LockWait), ledger.WithTimeout(c.Timeout),
		ledger.WithSweepInterval(c.Sweep), ledger.WithLogger(slog.New(slog.DiscardHandler)))...)
	if err != nil {
		_ = db.Close() // the first error says more
		return nil, err
	}
	a := &App{DB: db, Ledger: led, providerURL: c.ProviderURL, client: newHTTPClient(), halt: halt}

	r := chi.NewRouter()
	r.Get("/usage", a.serveUsage)
	for mode, options := range map[Mode][]chiidem.Option{
		Plain: nil, Apply: nil, Reconcile: nil, Repeat: nil, Resolve: nil,
		Held:        {chiidem.WithHoldAfterCrash()},
		Transaction: {chiidem.WithTransaction()},
		Joined:      {chiidem.WithTransaction()},
	} {
		r.With(a.haltWhenStored, chiidem.Middleware(led, tenantOf, options...)).Post("/"+string(mode), a.serveOp)
	}
	a.Handler = r
	return a, nil
}

// Close closes the ledger and its database.
func (a *App) Close() error {
	defer a.DB.Close()
	a.client.CloseIdleConnections()
	return a.Ledger.Close()
}

func tenantOf(r *http.Request) string { return r.Header.Get("Tenant") }

func twistOf(r *http.Request) (twist Twist) {
	_ = json.Unmarshal([]byte(r.Header.Get("Twist")), &twist) // without the header, no twist
	return twist
}

func (a *App) haltWhenStored(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if twistOf(r).HaltAt == Stored {
			w = haltingWriter{w, a.halt}
		}
		next.ServeHTTP(w, r)
	})
}

type haltingWriter struct {
	http.ResponseWriter
	halt func()
}

func (w haltingWriter) WriteHeader(status int) {
	w.halt()
	w.ResponseWriter.WriteHeader(status)
}

// Usage is what a process holds.
type Usage struct {
	Goroutines int
	// Open and InUse count the connections of its pool.
	Open, InUse int
	Stacks      string
}

func (a *App) serveUsage(w http.ResponseWriter, _ *http.Request) {
	a.client.CloseIdleConnections()
	var stacks strings.Builder
	_ = pprof.Lookup("goroutine").WriteTo(&stacks, 1) // a Builder takes every write
	pool := a.DB.Stats()
	writeJSON(w, Usage{runtime.NumGoroutine(), pool.OpenConnections, pool.InUse, stacks.String()})
}

func writeJSON[T Usage | Result | verdict](w http.ResponseWriter, body T) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(body) // a client that has left will retry
}
