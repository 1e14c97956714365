package ledger

import (
	"context"
	"encoding/binary"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// Single flight has two halves. A transaction holds its action and entity as
// advisory locks, which end with it. A Call takes the same locks just to write
// a row with held_entity, which a unique index then guards for its lease.

// lock is the number of an advisory lock. Zero is none.
type lock int64

// lockFor includes the schema, since advisory locks span the database.
func (l *Ledger) lockFor(kind, tenant, name string) lock {
	sum := digest("chiidem", l.schema, kind, tenant, name)
	return lock(binary.BigEndian.Uint64(sum[:]) | 1)
}

// locksAreFree takes the locks $10 and $11 if it can, and never waits.
const locksAreFree = `pg_try_advisory_xact_lock($10::bigint) AND coalesce(pg_try_advisory_xact_lock($11::bigint), true)`

func (k lock) value() pg.Value {
	if k == 0 {
		return pg.Value{}
	}
	return pg.Int(int64(k))
}

// ifHeld gives a row if its session has k. It takes no lock.
func (k lock) ifHeld() pg.Part {
	return pg.SQL(fmt.Sprintf(`SELECT 1 FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()
		AND (classid::bigint << 32 | objid::bigint) = %s::bigint`, k.value()))
}

// flight is an effect that is running further up the caller's stack. What it
// holds, the actions that it proposes need not wait for.
type flight struct {
	outer          *flight
	action, entity lock
	isCall         bool
	landed         atomic.Bool // a context can outlive its effect
}

type flightKey struct{}

func flightOf(ctx context.Context) *flight {
	f, _ := ctx.Value(flightKey{}).(*flight)
	return f
}

func (f *flight) has(match func(*flight) bool) bool {
	for ; f != nil; f = f.outer {
		if !f.landed.Load() && match(f) {
			return true
		}
	}
	return false
}

// fly runs effect as a flight of p, and judges what it returns.
func (p *proposal) fly(ctx context.Context, isCall bool, effect func(context.Context) (any, error)) outcome {
	p.stopWaiting()
	f := &flight{outer: p.outer, action: p.actionLock, entity: p.entityLock, isCall: isCall}
	defer f.landed.Store(true)
	return judge(effect(context.WithValue(ctx, flightKey{}, f)))
}

// entityToHold is the entity that p must find free of Calls: none, if it is
// inside the Call that holds it.
func (p *proposal) entityToHold() string {
	if p.outer.has(func(f *flight) bool { return f.isCall && f.entity == p.entityLock }) {
		return ""
	}
	return p.EntityKey
}

// gates line up this process's proposals for one lock, so that they are served
// in order and only the first asks the database. Safety does not rest on them.
type gates struct {
	mu   sync.Mutex
	open map[lock]*gate
}

type gate struct {
	turn    chan struct{}
	users   int
	applied lock // the last action applied here; guarded by turn
}

// enter waits for a turn at k. It returns nil if none comes in time.
func (gs *gates) enter(ctx context.Context, k lock, deadline time.Time) *gate {
	gs.mu.Lock()
	g := gs.open[k]
	if g == nil {
		if gs.open == nil {
			gs.open = map[lock]*gate{}
		}
		g = &gate{turn: make(chan struct{}, 1), users: 1}
		g.turn <- struct{}{}
		gs.open[k] = g
		gs.mu.Unlock()
		return g
	}
	g.users++
	gs.mu.Unlock()

	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	select {
	case g.turn <- struct{}{}:
		return g
	case <-ctx.Done():
		gs.forget(k, g)
		return nil
	}
}

func (gs *gates) leave(k lock, g *gate) {
	<-g.turn
	gs.forget(k, g)
}

func (gs *gates) forget(k lock, g *gate) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	if g.users--; g.users == 0 {
		delete(gs.open, k)
	}
}
