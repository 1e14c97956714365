package ledger

import (
	"fmt"
	"slices"
	"testing"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

func TestEachTenantLeavesSlotsToTheNext(t *testing.T) {
	s := newSlots(64)
	var got []int
	for _, tenant := range []string{"a", "b", "c", "d", "e"} {
		for s.take(tenant) {
			continue
		}
		got = append(got, s.held[tenant])
	}
	if want := []int{48, 12, 3, 1, 0}; !slices.Equal(got, want) {
		t.Fatalf("slots %v, want %v", got, want)
	}
}

func TestLinesTakeTurnsAndAskForMoreBeforeTheyRunOut(t *testing.T) {
	q := newPlanQueue(1)
	for _, tenant := range []string{"big", "big", "small"} {
		for i := range map[string]int{"big": 1000, "small": 2}[tenant] {
			q.add(candidate{DuePlan: store.DuePlan{PlanKey: store.PlanKey{Tenant: tenant, ID: fmt.Sprint(i)}}}, false)
		}
	}
	var order []string
	var refills []int
	for c, ok, refill := q.next(); ok; c, ok, refill = q.next() {
		if _, second, _ := q.next(); second {
			t.Fatal("two plans have one slot")
		}
		if order = append(order, c.Tenant+c.ID); refill {
			refills = append(refills, q.waiting)
		}
		q.done(c.PlanKey)
	}
	if !slices.Equal(order[:5], []string{"big0", "small0", "big1", "small1", "big2"}) || len(order) != q.lineSize+2 || !slices.Equal(refills, []int{15}) {
		t.Fatalf("order %v, refills at %v", order, refills)
	}
	if len(q.known)+len(q.lines)+len(q.turns)+len(q.slots.held) != 0 {
		t.Fatalf("left behind: %+v", q)
	}
}
