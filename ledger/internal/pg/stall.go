package pg

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/jmoiron/sqlx"
)

const hurriedWait = 250 * time.Millisecond

// Hurry shortens ctx while the database is silent. It is for a write that can
// go on in the background, whose caller has waited a whole timeout already.
func (p *Pool) Hurry(ctx context.Context) (context.Context, context.CancelFunc) {
	if p.silent.Load() {
		return context.WithTimeoutCause(ctx, hurriedWait, ErrTimeout)
	}
	return ctx, func() {}
}

// timers are reused, because nearly every wait ends long before its own.
var timers sync.Pool

func startTimer(d time.Duration) *time.Timer {
	if timer, ok := timers.Get().(*time.Timer); ok {
		timer.Reset(d)
		return timer
	}
	return time.NewTimer(d)
}

// A timer that has fired is dropped: with GODEBUG=asynctimerchan=1 it keeps its tick.
func stopTimer(timer *time.Timer) {
	if timer.Stop() {
		timers.Put(timer)
	}
}

// spareGoroutines are reused too: growing a new one's stack to a driver's depth
// costs about as much as the call.
var spareGoroutines = make(chan func())

const spareLingers = 20 * time.Millisecond

func inBackground(call func()) {
	select {
	case spareGoroutines <- call:
	default:
		go func() {
			for idle := time.NewTimer(spareLingers); call != nil; {
				call()
				idle.Reset(spareLingers)
				select {
				case call = <-spareGoroutines:
				case <-idle.C:
					call = nil
				}
			}
		}()
	}
}

// dials spaces out the tries to connect to a server that accepts and then says
// nothing. lib/pq waits on in such a handshake, and nothing can end it.
type dials struct {
	mu     sync.Mutex
	stuck  int // tries that have outlived their callers since the last that was answered
	probes int // tries that were let through meanwhile
	next   time.Time
}

// take returns a connection of the host's pool.
func (p *Pool) take(ctx context.Context) (*sqlx.Conn, error) {
	d := &p.dials
	for !d.allow(p.Timeout) {
		select {
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-time.After(10 * time.Millisecond):
		}
	}
	returned, counted := false, false
	stop := context.AfterFunc(ctx, func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		if counted = !returned; counted {
			d.stuck++
		}
	})
	taken, err := p.db.Connx(ctx)
	stop()
	d.mu.Lock()
	defer d.mu.Unlock()
	returned = true
	switch {
	case err == nil || !errors.Is(err, ctx.Err()):
		d.stuck = 0
	case counted: // it only gave up, which says nothing of the server
		d.stuck = max(d.stuck-1, 0)
	}
	if d.stuck == 0 {
		d.probes, d.next = 0, time.Time{}
	}
	return taken, err
}

// allow doubles the pause with each probe, so that few get stuck, and the way back
// takes no longer than the silence did.
func (d *dials) allow(pause time.Duration) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.stuck == 0 {
		return true
	}
	now := time.Now()
	if now.Before(d.next) {
		return false
	}
	d.next = now.Add(pause << d.probes)
	d.probes++
	return true
}

// outages remembers when the database last came back after a long time away.
type outages struct {
	mu                  sync.Mutex
	failing             bool
	answered, recovered time.Time
}

func (o *outages) note(sent time.Time, err error, long time.Duration) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if err != nil {
		o.failing = o.failing || !Refused(err)
		return
	}
	if o.failing {
		sent = o.answered
	}
	if o.failing, o.answered = false, time.Now(); o.answered.Sub(sent) >= long {
		o.recovered = o.answered
	}
}

// Recovered is when the database last came back after LongOutage or more.
func (p *Pool) Recovered() time.Time {
	p.outages.mu.Lock()
	defer p.outages.mu.Unlock()
	return p.outages.recovered
}
