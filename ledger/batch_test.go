package ledger_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/chiidem/idempotency/ledger"
)

func TestClaimsThatWaitTogetherShareACommit(t *testing.T) {
	w := newWorld(t)
	var batches atomic.Int32
	led := w.open(ledger.WithObserver(func(_ context.Context, e ledger.Event) {
		if e.Name == "requests_claim" {
			batches.Add(1)
		}
	}))
	const claims = 500
	together(claims, func(i int) { w.claim(led, request(fmt.Sprint(i), "")) })
	if n := batches.Load(); n > claims/2 {
		t.Fatalf("%d claims took %d round trips", claims, n)
	}
}

// saveAll saves 40 claims at once, of which key "7" is the one in trouble, and
// returns that one's outcome once the others are done.
func saveAll(w *world, led *ledger.Ledger, trouble func()) <-chan error {
	claims := make([]*ledger.Claim, 40)
	for i := range claims {
		claims[i] = w.claim(led, request(fmt.Sprint(i), ""))
	}
	trouble()
	troubled := make(chan error, 1)
	together(len(claims), func(i int) {
		if i == 7 {
			go func() { troubled <- claims[i].Save(w.Context(), response("")) }()
		} else if err := claims[i].Save(w.Context(), response("")); err != nil {
			w.Error(err)
		}
	})
	w.wantRows(`chiidem_requests WHERE status IS NOT NULL`, len(claims)-1)
	return troubled
}

func TestALockedRowDoesNotStallItsNeighbours(t *testing.T) {
	w := newWorld(t)
	var unlock func()
	locked := saveAll(w, w.open(), func() {
		unlock = w.lock(`SELECT FROM chiidem_requests WHERE tenant = 'acme' AND idempotency_key = '7' FOR UPDATE`)
	})
	unlock()
	w.ok(<-locked)
}

func TestABadRowDoesNotFailItsNeighboursAndIsSavedLater(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	bad := saveAll(w, led, func() {
		w.db.MustExec(`ALTER TABLE chiidem_requests ADD CONSTRAINT bad CHECK (idempotency_key <> '7' OR status IS NULL)`)
	})
	w.is(<-bad, ledger.ErrUnavailable)
	w.wantRefusal(led, request("7", ""), ledger.ErrInProgress)
	w.db.MustExec(`ALTER TABLE chiidem_requests DROP CONSTRAINT bad`)
	w.until("the save lands", func() bool { return w.count(`chiidem_requests WHERE status IS NULL`) == 0 })
}

func TestTwoInstancesClaimTheSameKeysInOppositeOrders(t *testing.T) {
	w := newWorld(t)
	const keys = 300
	instances := []*ledger.Ledger{w.open(), w.open()}
	var won atomic.Int32
	together(2*keys, func(i int) {
		key := i / 2
		if i%2 == 1 {
			key = keys - 1 - key
		}
		c, _, err := instances[i%2].Claim(t.Context(), request(fmt.Sprint(key), ""))
		if c != nil {
			won.Add(1)
		} else if err != ledger.ErrInProgress { //nolint:errorlint // nothing else may be in it
			t.Error(err)
		}
	})
	if won.Load() != keys {
		t.Fatalf("%d claims on %d keys", won.Load(), keys)
	}
}

func TestTheLedgerMovesWhenHandlersHoldThePool(t *testing.T) {
	for _, size := range []int{2, 8} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			w := newWorld(t)
			db := w.connect(size)
			led := w.openOn(db)
			for db.Stats().InUse < size {
				conn, err := db.Conn(t.Context())
				w.ok(err)
				defer conn.Close()
			}
			w.store(led, request("k", ""), "first")
			w.wantReplay(led, request("k", ""), "first")
			w.gets(ledger.Applied, nil)(led.Call(t.Context(), action("mail", "e"), send))
			if page, err := led.Receipts(t.Context(), ledger.Query{Tenant: "acme"}); len(page.Receipts) != 1 {
				t.Fatalf("listed %d receipts, %v", len(page.Receipts), err)
			}
		})
	}
}

func TestLedgersLeaveHalfOfAPoolAndGiveBackTheRest(t *testing.T) {
	w := newWorld(t)
	db := w.connect(2)
	first, second := w.openOn(db), w.openOn(db)
	w.gets(ledger.Applied, nil)(first.Apply(t.Context(), action("k", ""), insert))
	w.gets(ledger.Dedup, nil)(second.Apply(t.Context(), action("k", ""), insert))
	w.ok(first.Close())
	w.ok(second.Close())
	if n := db.Stats().InUse; n != 0 {
		t.Fatalf("%d connections are still in use", n)
	}
	w.ok(db.Ping())
	w.wantRefusal(first, request("k", ""), ledger.ErrUnavailable)
}
