package ledger

import (
	"context"
	"fmt"
	"sync"
)

// Shutdown waits for open claims, actions, transactions and deferred writes,
// and then closes the ledger. Meanwhile new requests get [ErrUnavailable], and
// so do new actions that no open work can have proposed. If ctx ends first,
// Shutdown closes at once, and returns ctx's cause with [Ledger.Close]'s error.
// Executors finish the steps that they are at, and leave the rest to others.
//
//	server.Shutdown(ctx)
//	led.Shutdown(ctx) // a handler under http.TimeoutHandler can outlive the server
func (l *Ledger) Shutdown(ctx context.Context) error {
	l.plans.drain()
	select {
	case <-l.work.drain():
		return l.Close()
	case <-ctx.Done():
		if err := l.Close(); err != nil {
			return fmt.Errorf("%w: %w", context.Cause(ctx), err)
		}
		return nil
	}
}

// Close stops the background work at once and gives back the ledger's
// connections, leaving db open. Deferred writes get one more try. The error
// counts what was abandoned; [Ledger.Shutdown] waits for it instead.
func (l *Ledger) Close() (err error) {
	l.closeOnce.Do(func() {
		l.plans.close()
		l.work.drain()
		l.guesses.newAction.note(false) // so that later proposals meet the closed pool
		l.stopSweep()
		lost := l.leases.Close()
		if open := l.work.count(); lost > 0 || open[claimWork]+open[actionWork] > 0 {
			err = fmt.Errorf("%w: closed with %d writes undone, and %d claims and %d actions or transactions open",
				ErrUnavailable, lost, open[claimWork], open[actionWork])
		}
		l.pool.Close()
	})
	return err
}

var errShuttingDown = fmt.Errorf("%w: it is shutting down", ErrUnavailable)

// admit counts an action, plan or transaction as open until done is called.
func (l *Ledger) admit(ctx context.Context) (done func(), err error) {
	return l.work.begin(actionWork, func() bool { return proposalOf(ctx) != nil || l.transactionOf(ctx) != nil || planOf(ctx) != "" })
}

type workKind int

const (
	claimWork workKind = iota
	actionWork
	writeWork
)

// openWork counts what a Shutdown waits for.
type openWork struct {
	mu      sync.Mutex
	open    [writeWork + 1]int
	drained chan struct{} // nil until a Shutdown
}

// begin counts work in, unless it is new to a ledger that is draining. An open
// claim's handler may propose under any context, so it vouches for all actions.
func (w *openWork) begin(kind workKind, nested func() bool) (done func(), err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.drained != nil && (w.idle() || kind == claimWork || kind == actionWork && w.open[claimWork] == 0 && !nested()) {
		return func() {}, errShuttingDown
	}
	w.open[kind]++
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		if w.open[kind]--; w.drained != nil && w.idle() {
			close(w.drained)
		}
	}, nil
}

func (w *openWork) idle() bool { return w.open == [len(w.open)]int{} }

func (w *openWork) drain() <-chan struct{} {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.drained == nil {
		if w.drained = make(chan struct{}); w.idle() {
			close(w.drained)
		}
	}
	return w.drained
}

func (w *openWork) count() [writeWork + 1]int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.open
}
