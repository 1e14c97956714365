package ledger_test

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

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

func TestABatchThatGoesAgainLosesNoJob(t *testing.T) {
	w := newWorld(t)
	var blocked sync.Once
	inBatch, goOn := make(chan struct{}), make(chan struct{})
	led := w.open(ledger.WithObserver(func(_ context.Context, e ledger.Event) {
		if e.Name == "requests_save" {
			blocked.Do(func() { close(inBatch); <-goOn })
		}
	}))
	claims := map[string]*ledger.Claim{}
	for key := range strings.FieldsSeq("a b c d e f g h") {
		claims[key] = w.claim(led, request(key, ""))
	}
	var keys []string // in the order of a batch
	w.ok(w.db.Select(&keys, "SELECT idempotency_key FROM chiidem_requests ORDER BY id"))
	w.store(led, request("first", ""), "")
	<-inBatch

	// The large save ends the batch, is sorted to its front, and a lock sends it back.
	unlock := w.lock("SELECT FROM chiidem_requests WHERE tenant = 'acme' AND idempotency_key = '" + keys[7] + "' FOR UPDATE")
	saved := make(chan error)
	for _, key := range keys[1:] {
		go func() { saved <- claims[key].Save(t.Context(), response("")) }()
	}
	time.Sleep(100 * time.Millisecond) // too short a pause only makes the test easier
	go func() { saved <- claims[keys[0]].Save(t.Context(), response(strings.Repeat("x", 2<<20))) }()
	time.Sleep(100 * time.Millisecond)
	close(goOn)
	for range 7 {
		w.ok(<-saved)
	}
	unlock()
	w.ok(<-saved)
}

func TestAFloodOfDuplicatesEachGetsALargeResult(t *testing.T) {
	w := newWorld(t)
	led, large := w.open(), strings.Repeat("x", 1<<19)
	effect := func(context.Context, *sqlx.Tx) (any, error) { return large, nil }
	first := w.gets(ledger.Applied, nil)(led.Apply(t.Context(), action("k", ""), effect))
	together(100, func(int) {
		r, err := led.Apply(t.Context(), action("k", ""), effect)
		if r.Disposition != ledger.Dedup || !bytes.Equal(r.Result, first.Result) {
			t.Errorf("%q with %d bytes: %v", r.Disposition, len(r.Result), err)
		}
		clear(r.Result) // which is the caller's own
	})
}

func TestLookUpsReadOnlyTheirOwnActionsBeforeATableHasStatistics(t *testing.T) {
	w := newServerWorld(t, "UTF8")
	const actions, clients = 640, 32
	db := w.connect(8)
	led := w.openOn(db)
	for _, want := range []ledger.Disposition{ledger.Applied, ledger.Dedup} {
		together(clients, func(client int) {
			for i := client; i < actions; i += clients {
				r, err := led.Call(t.Context(), action(fmt.Sprint(i), ""), func(context.Context, ledger.Attempt) (any, error) { return i, nil })
				if r.Disposition != want {
					t.Errorf("action %d: %q, %v", i, r.Disposition, err)
				}
			}
		})
	}
	w.ok(led.Close())
	w.ok(db.Close()) // a session reports what it read when it ends
	var read int
	w.until("the reads are reported", func() bool {
		w.ok(w.db.Get(&read, "SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE relname = 'chiidem_receipts'"))
		return read >= actions
	})
	if read > 4*actions {
		t.Errorf("%d duplicates read %d receipts", actions, read)
	}
}
