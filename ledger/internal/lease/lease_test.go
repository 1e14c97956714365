package lease

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"
)

const length = 30 * time.Second

var errLost = errors.New("lost")

// pass moves the bubble's clock, and lets all that is due happen.
func pass(d time.Duration) {
	<-time.After(d)
	synctest.Wait()
}

// rig is a lease whose renewals a test can make fail.
type rig struct {
	*Lease
	ctx              context.Context
	away, taken      atomic.Bool
	renewals, losses atomic.Int32
}

func inBubble(t *testing.T, expires bool, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := new(rig)
		r.Lease = NewKeeper(length).Keep(Terms{
			Owner: uuid.New(), Subject: "order", Asked: time.Now(), Expires: expires, Lost: func() { r.losses.Add(1) },
			Renew: func() (bool, error) {
				if r.renewals.Add(1); r.away.Load() {
					return false, errors.New("no answer")
				}
				return !r.taken.Load(), nil
			},
		})
		defer r.Stop()
		r.ctx, _ = r.Guard(t.Context(), errLost)
		test(t, r)
	})
}

func (r *rig) want(t *testing.T, losses int32, overdue bool) {
	t.Helper()
	if r.losses.Load() != losses || errors.Is(context.Cause(r.ctx), errLost) != (losses > 0) || r.Overdue() != overdue {
		t.Fatalf("%d losses, cause %v, overdue %t", r.losses.Load(), context.Cause(r.ctx), r.Overdue())
	}
}

func TestALeaseIsRenewedEachThirdUntilItIsStoppedOrClosed(t *testing.T) {
	for _, end := range []func(*rig){(*rig).Stop, func(r *rig) { r.keeper.Close(); pass(length / 3); r.renewals.Add(-1) }} {
		inBubble(t, true, func(t *testing.T, r *rig) {
			pass(2 * length)
			r.want(t, 0, false)
			end(r)
			if pass(2 * length); r.renewals.Load() != 6 {
				t.Fatalf("%d renewals", r.renewals.Load())
			}
		})
	}
}

func TestAnOwnerHearsOnceThatItsLeaseWasTaken(t *testing.T) {
	inBubble(t, true, func(t *testing.T, r *rig) {
		r.taken.Store(true)
		pass(length / 3)
		r.want(t, 1, false)
		pass(length)
		r.ctx, _ = r.Guard(t.Context(), errLost)
		r.want(t, 1, true)
	})
}

func TestOnlyALeaseThatExpiresIsLostToSilence(t *testing.T) {
	for expires, losses := range map[bool]int32{true: 1, false: 0} {
		inBubble(t, expires, func(t *testing.T, r *rig) {
			r.away.Store(true)
			pass(length - time.Millisecond)
			r.want(t, 0, false)
			pass(time.Millisecond)
			r.want(t, losses, true)
			r.away.Store(false)
			pass(MaxPause)
			r.want(t, losses, false)
		})
	}
}

func TestALeaseThatCameTooLateIsLostBeforeAnyWork(t *testing.T) {
	l := NewKeeper(length).Keep(Terms{Asked: time.Now().Add(-length), Expires: true, Lost: func() {}, Renew: func() (bool, error) { return true, nil }})
	defer l.Stop()
	if ctx, _ := l.Guard(t.Context(), errLost); ctx.Err() == nil {
		t.Fatal("work may start under it")
	}
}

func TestTheOwnersOwnEndingIsNoLoss(t *testing.T) {
	inBubble(t, false, func(t *testing.T, r *rig) {
		r.Ending()
		pass(length)
		r.want(t, 0, false)
		r.taken.Store(true)
		pass(length)
		r.want(t, 0, true)
	})
}

func TestAKeeperKnowsItsLeasesUntilTheyStop(t *testing.T) {
	inBubble(t, false, func(t *testing.T, r *rig) {
		k := r.keeper
		if k.Find(r.Owner) != r.Lease || !k.Keeps("order") || k.Keeps("other") {
			t.Error("the keeper does not know what it keeps")
		}
		if r.Stop(); k.Find(r.Owner) != nil || k.Keeps("order") {
			t.Error("a stopped lease is still known")
		}
	})
}

func TestAWriteIsTriedUntilItIsDoneOrPatienceEnds(t *testing.T) {
	for away, want := range map[time.Duration]bool{50 * time.Second: true, time.Hour: false} {
		synctest.Test(t, func(t *testing.T) {
			k, start, ended := NewKeeper(length), time.Now(), make(chan bool)
			k.Retry(time.Minute, func(bool) bool { return time.Since(start) > away }, func(done bool) { ended <- done })
			if done, late := <-ended, time.Since(start)-min(away, time.Minute); done != want || late > MaxPause || k.Close() != 0 {
				t.Errorf("away for %v: done is %t, %v late", away, done, late)
			}
		})
	}
}

func TestCloseGivesEachWriteOneMoreTryAndCountsTheLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		k := NewKeeper(length)
		var tries, undone atomic.Int32
		retry := func(succeeds bool) {
			k.Retry(time.Hour, func(bool) bool { tries.Add(1); return succeeds }, func(done bool) {
				if !done {
					undone.Add(1)
				}
			})
		}
		retry(true)
		retry(false)
		lost := k.Close()
		if retry(true); lost != 1 || tries.Load() != 2 || undone.Load() != 2 {
			t.Fatalf("%d lost, %d tries, %d undone", lost, tries.Load(), undone.Load())
		}
	})
}
