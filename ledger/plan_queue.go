package ledger

import (
	"slices"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

// slots are a bounded number of places, shared so that no tenant has them all.
type slots struct {
	free int
	held map[string]int // by tenant
}

func newSlots(n int) slots { return slots{free: n, held: map[string]int{}} }

// take lets a tenant have up to three quarters of what the others leave, but
// always two, so that one slow plan does not hold up its own tenant.
func (s *slots) take(tenant string) bool {
	if held := s.held[tenant]; s.free == 0 || held >= max(2, 3*(s.free-1)) {
		return false
	}
	s.free--
	s.held[tenant]++
	return true
}

func (s *slots) give(tenant string) {
	s.free++
	if s.held[tenant]--; s.held[tenant] == 0 {
		delete(s.held, tenant)
	}
}

// candidate is a plan that is probably due. Only taking it tells.
type candidate struct {
	store.DuePlan
	// tries is how often to try again if it is not there: its commit may be on its way.
	tries int
}

// planQueue holds an executor's candidates until they get a slot. It is only a
// cache: what it drops is found again in the table. Its executor's mutex guards it.
type planQueue struct {
	slots    slots
	lineSize int

	lines   map[lineKey]*line
	turns   []*line                // the same lines, next first
	known   map[store.PlanKey]bool // waiting or running
	waiting int
}

// line is the candidates of one tenant at one action, oldest first.
type line struct {
	lineKey
	plans []candidate
	more  bool // the table has others behind them
}

type lineKey struct{ tenant, action string }

// maxLines is how many full lines an executor keeps in memory.
const maxLines = 64

func newPlanQueue(concurrency int) *planQueue {
	return &planQueue{
		slots: newSlots(concurrency), lineSize: max(64, 4*concurrency),
		lines: map[lineKey]*line{}, known: map[store.PlanKey]bool{},
	}
}

// hasRoom is always true while a slot is free, which another tenant could use.
func (q *planQueue) hasRoom() bool { return q.waiting < maxLines*q.lineSize || q.slots.free > 0 }

// add puts c at the end of its line. more says that the table has others behind it.
func (q *planQueue) add(c candidate, more bool) {
	key := lineKey{c.Tenant, c.Action}
	l := q.lines[key]
	if l == nil {
		if q.known[c.PlanKey] {
			return
		}
		l = &line{lineKey: key}
		q.lines[key], q.turns = l, append(q.turns, l)
	}
	full := len(l.plans) >= q.lineSize
	if l.more = l.more || more || full; !full && !q.known[c.PlanKey] {
		l.plans, q.known[c.PlanKey] = append(l.plans, c), true
		q.waiting++
	}
}

// next gives a slot to the first line that may have one, and sends that line to
// the back. refill says that the line is running short of what the table has.
func (q *planQueue) next() (c candidate, ok, refill bool) {
	if q.slots.free == 0 {
		return c, false, false
	}
	i := slices.IndexFunc(q.turns, func(l *line) bool { return q.slots.take(l.tenant) })
	if i < 0 {
		return c, false, false
	}
	l := q.turns[i]
	copy(q.turns[1:], q.turns[:i])
	c, l.plans, q.turns = l.plans[0], l.plans[1:], q.turns[1:]
	if q.waiting--; len(l.plans) > 0 {
		q.turns = append(q.turns, l)
	} else {
		delete(q.lines, l.lineKey)
	}
	if refill = l.more && len(l.plans) < q.lineSize/4; refill {
		l.more = false
	}
	return c, true, refill
}

// done gives back the slot that next gave to key.
func (q *planQueue) done(key store.PlanKey) {
	delete(q.known, key)
	q.slots.give(key.Tenant)
}
