package testapp

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"sync/atomic"

	"github.com/chiidem/idempotency/ledger"
)

// errOnPurpose is the value of every panic that the app means.
var errOnPurpose = errors.New("a callback panics on purpose")

// Panics are the failures that end in a panic, at once or when the library
// looks at what was returned.
var Panics = []Failure{Panicked, TypedNil, Unencodable}

// spoil returns what a callback that has done its work returns under f.
func (a *App) spoil(callback string, f Failure, result string) (any, error) {
	switch f {
	case Panicked:
		a.note(callback + " panicked")
		panic(errOnPurpose)
	case TypedNil:
		a.note(callback + " returned a typed nil error")
		return result, (*brokenError)(nil)
	case Unencodable:
		a.note(callback + " returned a result that panics")
		return brokenResult{}, nil
	}
	return result, nil
}

type brokenError struct{}

// Error panics as a method does that reads a field of nil.
func (*brokenError) Error() string { panic(errOnPurpose) }

type brokenResult struct{}

func (brokenResult) MarshalJSON() ([]byte, error) { panic(errOnPurpose) }

// quietPanics hangs up after a panic as net/http does, but leaves only the
// unmeant ones for it to print.
func quietPanics(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() {
			p := recover()
			if err, _ := p.(error); errors.Is(err, errOnPurpose) {
				p = http.ErrAbortHandler
			}
			if p != nil {
				panic(p)
			}
		}()
		next.ServeHTTP(w, r)
	})
}

// clumsy is an observer or a logger that panics on every nth call.
type clumsy struct {
	name  string
	nth   int64
	note  func(string)
	calls atomic.Int64
}

func (c *clumsy) observe(context.Context, ledger.Event) { c.call() }

func (c *clumsy) call() {
	if c.nth > 0 && c.calls.Add(1)%c.nth == 0 {
		c.note(c.name + " panicked")
		panic(errOnPurpose)
	}
}

func (c *clumsy) Enabled(context.Context, slog.Level) bool { return c.nth > 0 }
func (c *clumsy) WithAttrs([]slog.Attr) slog.Handler       { return c }
func (c *clumsy) WithGroup(string) slog.Handler            { return c }

func (c *clumsy) Handle(context.Context, slog.Record) error {
	c.call()
	return nil
}
