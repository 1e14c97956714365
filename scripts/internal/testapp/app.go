package testapp

import (
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"runtime"
	"runtime/pprof"
	"strings"
	"sync"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/migrations"
)

// Config is what an app needs, in a form that can be handed to a process.
type Config struct {
	DSN, ProviderURL         string
	Pool                     int
	Lease, LockWait, Timeout time.Duration
	// Sweep is the pause between sweeps, and zero for none.
	Sweep time.Duration

	// Name marks the app's payments.
	Name string
	// Migrate has the app call migrations.Up first.
	Migrate bool
	// Keys, if any, are for encryption, in a release that has it.
	Keys [][]byte
	// Execute has the app run plans.
	Execute bool
	// FailOpen has the [Plain] route fail open.
	FailOpen bool
	// ObserverPanics and LoggerPanics are n for a panic on every nth call.
	ObserverPanics, LoggerPanics int64
}

// SlowTimeout is how long a client waits for a [Slow] handler.
const SlowTimeout = 100 * time.Millisecond

// App is the service. It is an [http.Handler].
type App struct {
	http.Handler
	DB     *sqlx.DB
	Ledger *ledger.Ledger

	config Config
	client *http.Client
	halt   func()
	// note tells of a mishap that was asked for, and has happened.
	note func(string)
	// twists wait for their steps, and recorded has the steps that are to halt
	// there. Both go by tenant and key.
	twists, recorded sync.Map
}

// Open connects an app. An attempt that reaches its HaltAt waits for halt to return.
func Open(ctx context.Context, c Config, halt func(), options ...ledger.Option) (*App, error) {
	return open(ctx, c, halt, func(string) {}, options...)
}

func open(ctx context.Context, c Config, halt func(), note func(string), options ...ledger.Option) (*App, error) {
	db, err := sqlx.Open(driver(), c.DSN)
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(c.Pool)
	if c.Pool > 0 { // here zero would mean none, not any number
		db.SetMaxIdleConns(c.Pool)
	}
	a := &App{DB: db, config: c, client: newHTTPClient(), halt: halt, note: note}
	if c.Migrate {
		err = migrations.Up(ctx, db.DB)
	}
	if err == nil {
		observer := &clumsy{name: "an observer", nth: c.ObserverPanics, note: note}
		logger := &clumsy{name: "a logger", nth: c.LoggerPanics, note: note}
		options = append(options, a.planOptions()...)
		a.Ledger, err = ledger.Open(ctx, db, append(append(options, encryption(c.Keys)...),
			ledger.WithLease(c.Lease), ledger.WithLockWait(c.LockWait), ledger.WithTimeout(c.Timeout),
			ledger.WithSweepInterval(c.Sweep), ledger.WithObserver(observer.observe), ledger.WithLogger(slog.New(logger)))...)
	}
	if err != nil {
		_ = db.Close() // the first error says more
		return nil, err
	}
	if c.Execute {
		go a.execute()
	}
	a.Handler = quietPanics(a.routes())
	return a, nil
}

func (a *App) routes() http.Handler {
	r := chi.NewRouter()
	r.Get("/usage", a.serveUsage)
	r.Get("/unknowns", a.serveUnknowns)
	r.Mount("/receipts", chiidem.Receipts(a.Ledger, tenantOf))
	var plain []chiidem.Option
	if a.config.FailOpen {
		plain = append(plain, chiidem.WithFailOpen())
	}
	for mode, options := range map[Mode][]chiidem.Option{
		Plain: plain, Slow: nil, Apply: nil, Reconcile: nil, Repeat: nil, Resolve: nil,
		Held:        {chiidem.WithHoldAfterCrash()},
		Transaction: {chiidem.WithTransaction()},
		Joined:      {chiidem.WithTransaction()},
		Planned:     {chiidem.WithTransaction()},
	} {
		r.With(a.haltWhenStored, chiidem.Middleware(a.Ledger, tenantOf, options...)).Post("/"+string(mode), a.serveOp)
	}
	outer := http.NewServeMux()
	outer.Handle("/", r)
	outer.Handle("/"+string(Slow), http.TimeoutHandler(r, SlowTimeout, `{"error":{"code":"`+TimedOut+`"}}`))
	return outer
}

// shutdown ends the ledger as its manual advises, which is with Close in a
// release that has no Shutdown.
func (a *App) shutdown(ctx context.Context) error {
	if led, ok := any(a.Ledger).(interface{ Shutdown(context.Context) error }); ok {
		return led.Shutdown(ctx)
	}
	_ = a.Ledger.Close() // it may give up writes, which is for the checker to find
	return nil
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
			w = haltingWriter{w, sync.OnceFunc(a.halt)}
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

func (w haltingWriter) Write(body []byte) (int, error) {
	w.halt()
	return w.ResponseWriter.Write(body)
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

func (a *App) serveUnknowns(w http.ResponseWriter, r *http.Request) {
	unknowns, err := a.Ledger.Unknowns(r.Context(), tenantOf(r))
	if err != nil {
		chiidem.WriteError(w, r, err)
		return
	}
	writeJSON(w, unknowns)
}

func writeJSON[T Usage | Result | verdict | []ledger.ActionRecord](w http.ResponseWriter, body T) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(body) // a client that has left will retry
}
