package entity

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

const order, other = 1, 2

func later() time.Time { return time.Now().Add(time.Hour) }

func TestTurnsComeInOrderAndLeaveNothingBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var q Queues
		var served []int64
		first := q.Wait(t.Context(), order, 0, later())
		for action := range int64(3) {
			go func() {
				defer q.Wait(t.Context(), order, 1+action, later()).End(true)
				served = append(served, 1+action)
			}()
			synctest.Wait()
		}
		if len(served) > 0 {
			t.Fatalf("%v went during another's turn", served)
		}
		first.End(true)
		if synctest.Wait(); !slices.Equal(served, []int64{1, 2, 3}) || len(q.waiting) > 0 {
			t.Fatalf("served %v, and %d queues are left", served, len(q.waiting))
		}
	})
}

func TestAFreeTurnNeedsNoTimeAndOtherEntitiesDoNotWait(t *testing.T) {
	var q Queues
	for _, entity := range []int64{order, other} {
		if q.Wait(t.Context(), entity, 0, time.Time{}) == nil {
			t.Errorf("entity %d had no turn", entity)
		}
	}
}

func TestDuplicatesLeaveTogetherOnlyOnceTheirActionIsApplied(t *testing.T) {
	for applied, want := range map[bool][2]int{true: {3, 0}, false: {0, 1}} {
		synctest.Test(t, func(t *testing.T) {
			var q Queues
			first, turns := q.Wait(t.Context(), order, 7, later()), make(chan *Turn, 3)
			for range cap(turns) {
				go func() { turns <- q.Wait(t.Context(), order, 7, later()) }()
			}
			synctest.Wait()
			first.End(applied)
			var got [2]int // without a turn, and with one
			for synctest.Wait(); len(turns) > 0; {
				if <-turns == nil {
					got[0]++
				} else {
					got[1]++
				}
			}
			if got != want {
				t.Errorf("applied is %t: %v left, want %v", applied, got, want)
			}
		})
	}
}

func TestAWaiterThatGivesUpIsNotGivenTheTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var q Queues
		first, deadline := q.Wait(t.Context(), order, 0, later()), later()
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		if q.Wait(ended, order, 1, later()) != nil || q.Wait(t.Context(), order, 2, deadline) != nil || !time.Now().Equal(deadline) {
			t.Fatal("a waiter did not leave on time")
		}
		if first.End(false); len(q.waiting) > 0 {
			t.Fatal("the turn went to a waiter that had left")
		}
	})
}
