package ledger

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"runtime/debug"
	"time"
)

// EventKind says what an [Event] is about, and so what its Outcome can be.
type EventKind string

// The kinds of event. Later releases may add kinds and outcomes.
const (
	// EventRequest ends a keyed request: "stored", "released", "replayed",
	// "save_deferred", "unprotected", or the code of the error it was given.
	EventRequest EventKind = "request"
	// EventAction ends an Apply, a Call or a Resolve: a disposition in lower
	// case, "entity_locked", "outcome_unknown" for a key that was held already,
	// or "error". Finding a dead owner's Call is "unknown" too.
	EventAction EventKind = "action"
	// EventBatch is one round trip of Count statements: "ok" or "error".
	EventBatch EventKind = "batch"
	// EventLease is "lost" when an owner finds that its lease has run out, and
	// "taken_over" when a retry runs the request of an owner that died.
	EventLease EventKind = "lease"
	// EventSweep is a step that "deleted" Count requests, or an "error".
	EventSweep EventKind = "sweep"
	// EventError is a 5xx that was written for an error outside a keyed
	// request's own steps: "internal_error" or "ledger_unavailable".
	EventError EventKind = "error"
	// EventWrite is a write that was "deferred" until the database is back, or
	// then "abandoned".
	EventWrite EventKind = "write"
	// EventUnknowns follows each sweep: Count outcomes are "open" over all
	// tenants, and Duration is the age of the oldest.
	EventUnknowns EventKind = "unknowns"
	// EventErase is a step that "erased", "pruned" or "removed" Count rows of the
	// table Name, or "counted" them in a dry run.
	EventErase EventKind = "erase"
)

// Event is something that happened in either layer. Fields that do not apply
// to its kind are zero.
type Event struct {
	Kind    EventKind
	Outcome string
	// Route is the pattern of the HTTP route, never a concrete path.
	Route string
	// Name is the action's name, or the statement's in a batch.
	Name string
	// Tenant and Key have too many values to label a metric with.
	Tenant, Key string
	Count       int
	Duration    time.Duration
	// Err is set for a fault that an operator should hear of.
	Err error
}

// Report passes e to the ledger's log and observers. It is how a layer on top,
// such as the middleware, adds its own outcomes. A panic in either goes no further.
func (l *Ledger) Report(ctx context.Context, e Event) {
	for _, observe := range l.observers {
		l.tell(ctx, observe, e)
	}
	// A batch is tried again; its jobs' callers report what still fails.
	level := slog.LevelDebug
	if e.Err != nil && e.Kind != EventBatch {
		level = slog.LevelWarn
	}
	l.log(ctx, level, func() (string, []slog.Attr) { return string(e.Kind) + " " + e.Outcome, e.attrs() })
}

func (l *Ledger) tell(ctx context.Context, observe func(context.Context, Event), e Event) {
	defer func() {
		if cause := recover(); cause != nil {
			l.log(ctx, slog.LevelError, func() (string, []slog.Attr) {
				return "an observer panicked", []slog.Attr{slog.String("panic", fmt.Sprint(cause)), slog.String("stack", string(debug.Stack()))}
			})
		}
	}()
	observe(ctx, e)
}

func (l *Ledger) log(ctx context.Context, level slog.Level, entry func() (string, []slog.Attr)) {
	defer func() { _ = recover() }() // there is nowhere left to tell of it
	if logger := cmp.Or(l.logger, slog.Default()); logger.Enabled(ctx, level) {
		message, attrs := entry()
		logger.LogAttrs(ctx, level, "chiidem: "+message, attrs...)
	}
}

func (e Event) attrs() (attrs []slog.Attr) {
	for _, field := range [][2]string{{"route", e.Route}, {"name", e.Name}, {"tenant", e.Tenant}, {"key", e.Key}} {
		if field[1] != "" {
			attrs = append(attrs, slog.String(field[0], field[1]))
		}
	}
	if e.Count != 0 {
		attrs = append(attrs, slog.Int("count", e.Count))
	}
	if e.Duration != 0 {
		attrs = append(attrs, slog.Duration("duration", e.Duration))
	}
	if e.Err != nil {
		attrs = append(attrs, slog.String("error", fmt.Sprint(e.Err)))
	}
	return attrs
}

func (l *Ledger) reportBatch(statement string, jobs int, took time.Duration, err error) {
	e := Event{Kind: EventBatch, Outcome: "ok", Name: statement, Count: jobs, Duration: took, Err: err}
	if err != nil {
		e.Outcome = "error"
	}
	l.Report(context.Background(), e)
}
