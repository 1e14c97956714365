package ledger_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

var errAddress = errors.New("no parcel goes to 7 Elm Street")

// counts returns a check that an operator's call counted want.
func (w *world) counts(want int) func(int, error) {
	return func(got int, err error) {
		w.Helper()
		if got != want || err != nil {
			w.Fatalf("counted %d, %v; want %d", got, err, want)
		}
	}
}

// ship leaves four receipts, with an address in an error, a reason and a result.
func (w *world) ship(led *ledger.Ledger, a ledger.Action) {
	w.Helper()
	ctx := w.Context()
	w.gets(ledger.Failed, errAddress)(led.Apply(ctx, a, func(context.Context, *sqlx.Tx) (any, error) { return nil, errAddress }))
	w.gets(ledger.Unknown, errAddress)(led.Call(ctx, a, func(context.Context, ledger.Attempt) (any, error) { return nil, errAddress }))
	w.gets(ledger.Applied, nil)(led.Resolve(ctx, a.Tenant, a.Key, ledger.Resolution{Applied: true, Reason: "seen at Elm Street", Result: []byte(`"Elm"`)}))
	w.gets(ledger.Dedup, nil)(led.Call(ctx, a, w.neverSend))
}

const withAddress = `chiidem_receipts r WHERE r::text LIKE '%Elm%'`

func TestErasedReceiptsSaySoAndTheirActionStaysApplied(t *testing.T) {
	w := newWorld(t)
	led, ctx := w.open(), t.Context()
	for _, a := range []ledger.Action{action("a", "e1"), action("b", "e1"), action("c", "e2"), {Tenant: "bolt", Key: "a", EntityKey: "e1"}} {
		w.ship(led, a)
	}
	left := 12
	for _, e := range []ledger.Erasure{{Key: "a", Reason: "ticket 1"}, {EntityKey: "e1", Reason: "ticket 2"}, {Reason: "ticket 3"}} {
		e.Tenant, e.DryRun = "acme", true
		w.counts(4)(led.Erase(ctx, e))
		w.wantRows(withAddress, left)
		e.DryRun, left = false, left-3
		w.counts(4)(led.Erase(ctx, e))
		w.counts(0)(led.Erase(ctx, e))
		w.wantRows(withAddress, left)
	}

	again := w.gets(ledger.Dedup, nil)(led.Call(ctx, action("a", "e1"), w.neverSend))
	w.wantHistory("a", "FAILED UNKNOWN APPLIED DEDUP DEDUP")
	listed, err := led.Receipts(ctx, ledger.Query{Tenant: "acme", Key: "a"})
	w.ok(err)
	for _, r := range append(listed.Receipts, again) {
		if r.Result != nil || r.Error+r.Reason != "" || r.ErasedReason != "ticket 1" || r.ErasedAt.Before(listed.Receipts[1].At) {
			t.Errorf("%+v", r)
		}
	}
	if r := w.gets(ledger.Dedup, nil)(led.Call(ctx, ledger.Action{Tenant: "bolt", Key: "a"}, w.neverSend)); string(r.Result) != `"Elm"` || !r.ErasedAt.IsZero() {
		t.Errorf("another tenant's: %+v", r)
	}
}

func TestALateSuccessStillShowsAfterErasingAndPruning(t *testing.T) {
	w := newWorld(t)
	led, ctx := w.open(), t.Context()
	_, finish := w.stall(w.open(), action("a", ""))
	w.lapse()
	w.gets(ledger.Applied, nil)(led.Resolve(ctx, "acme", "a", ledger.Resolution{Applied: true, Reason: "asked"}))
	late := w.gets(ledger.Dedup, nil)(finish(nil))
	w.counts(3)(led.Erase(ctx, ledger.Erasure{Tenant: "acme", Reason: "asked to"}))
	w.counts(0)(led.Prune(ctx, ledger.Pruning{Tenant: "acme", Before: time.Now()}))
	if r, err := led.Receipt(ctx, "acme", late.ID); r.Reason == "" || r.Result != nil {
		t.Errorf("%+v, %v", r, err)
	}
}

func TestOperatorsWorkInSmallStepsAndGoOnAfterAnInterruption(t *testing.T) {
	w := newWorld(t)
	w.seedReceipts(2400, "DEDUP", "acme", "bolt")
	var interrupt context.CancelFunc
	led := w.open(ledger.WithObserver(func(_ context.Context, e ledger.Event) {
		if e.Kind == ledger.EventErase {
			interrupt()
		}
	}))
	for _, c := range []struct {
		left string
		run  func(context.Context) (int, error)
	}{
		{"tenant = 'acme' AND error IS NOT NULL", func(ctx context.Context) (int, error) {
			return led.Erase(ctx, ledger.Erasure{Tenant: "acme", Reason: "asked"})
		}},
		{"tenant = 'acme'", func(ctx context.Context) (int, error) {
			return led.Prune(ctx, ledger.Pruning{Tenant: "acme", Before: time.Now()})
		}},
		{"tenant = 'bolt'", func(ctx context.Context) (int, error) { return led.RemoveTenant(ctx, ledger.Removal{Tenant: "bolt"}) }},
	} {
		ctx, cancel := context.WithCancel(t.Context())
		interrupt = cancel
		n, err := c.run(ctx)
		if cancel(); n != 500 || !errors.Is(err, context.Canceled) {
			t.Fatalf("%s: %d, %v", c.left, n, err)
		}
		w.wantRows("chiidem_receipts WHERE "+c.left, 700)
		w.counts(700)(c.run(t.Context()))
		w.wantRows("chiidem_receipts WHERE "+c.left, 0)
	}
}

func TestPruningKeepsWhatDedupAndTheStoryOfAKeyRestOn(t *testing.T) {
	w := newWorld(t)
	led, ctx := w.open(), t.Context()
	w.ship(led, action("a", ""))
	w.ship(led, ledger.Action{Tenant: "bolt", Key: "a"})
	w.gets(ledger.Unknown, errBoom)(led.Call(ctx, action("settled", ""), timeOut))
	w.gets(ledger.Failed, nil)(led.Resolve(ctx, "acme", "settled", ledger.Resolution{Reason: "asked"}))
	w.gets(ledger.Unknown, errBoom)(led.Call(ctx, action("held", ""), timeOut))
	newer := w.gets(ledger.Dedup, nil)(led.Call(ctx, action("a", ""), w.neverSend))

	w.counts(4)(led.Prune(ctx, ledger.Pruning{AllTenants: true, Before: newer.At, DryRun: true}))
	w.counts(2)(led.Prune(ctx, ledger.Pruning{Tenant: "acme", Before: newer.At}))
	w.counts(2)(led.Prune(ctx, ledger.Pruning{AllTenants: true, Before: newer.At}))
	w.wantHistory("a", "UNKNOWN APPLIED DEDUP")
	w.wantHistory("settled", "UNKNOWN FAILED")
	if r := w.gets(ledger.Dedup, nil)(led.Call(ctx, action("a", ""), w.neverSend)); string(r.Result) != `"Elm"` {
		t.Errorf("result %s", r.Result)
	}
	w.gets(ledger.Unknown, ledger.ErrOutcomeUnknown)(led.Call(ctx, action("held", ""), w.neverSend))
}

func TestPruningPassesNoFollowerByInSilence(t *testing.T) {
	eitherFeed(t, func(w *world, early *reader) {
		led := early.led
		prune := func(want int) {
			w.Helper()
			w.counts(want)(led.Prune(w.Context(), ledger.Pruning{Tenant: "acme", Before: time.Now()}))
		}
		early.wantKeys("") // before there is a feed
		w.apply(led, "a", "a", "a", "b")
		prune(2)
		fresh := &reader{world: w, led: led, tenant: early.tenant, limit: 2}
		fresh.wantKeys("a b")

		early.wantKeys("a")
		for range 2 {
			_, err := early.page()
			w.is(err, ledger.ErrPruned)
		}
		page, err := early.page()
		if early.cursor = page.NextCursor; !strings.Contains(err.Error(), early.cursor) {
			w.Errorf("the error does not say how to go on: %v", err)
		}
		early.wantKeys("b")

		w.apply(led, "b", "c")
		fresh.wantKeys("b c")
		prune(1)
		w.apply(led, "d")
		fresh.wantKeys("d") // it had read what was pruned
		_, err = early.page()
		w.is(err, ledger.ErrPruned)
	})
}

func TestARemovedTenantLeavesNoRowAndTheOthersLoseNone(t *testing.T) {
	w := newWorld(t)
	led, ctx := w.open(), t.Context()
	all, own := &reader{world: w, led: led, limit: 1}, &reader{world: w, led: led, tenant: "zinc", limit: 100}
	for _, tenant := range []string{"acme", "zinc"} {
		w.ship(led, ledger.Action{Tenant: tenant, Key: tenant})
		req := request("k", "")
		req.Tenant = tenant
		w.store(led, req, "stored")
	}
	w.counts(4)(led.Prune(ctx, ledger.Pruning{AllTenants: true, Before: time.Now()}))
	all.drain()
	own.drain()
	w.ship(led, ledger.Action{Tenant: "zinc", Key: "queued"})

	w.counts(9)(led.RemoveTenant(ctx, ledger.Removal{Tenant: "zinc", DryRun: true}))
	w.counts(9)(led.RemoveTenant(ctx, ledger.Removal{Tenant: "zinc"}))
	w.counts(0)(led.RemoveTenant(ctx, ledger.Removal{Tenant: "zinc"}))
	var tables []string
	w.ok(w.db.Select(&tables, `SELECT table_name FROM information_schema.columns WHERE column_name = 'tenant' AND table_schema = current_schema()`))
	for _, table := range tables {
		w.wantRows(table+` r WHERE r::text LIKE '%zinc%'`, 0)
	}
	w.wantReplay(led, request("k", ""), "stored")
	w.gets(ledger.Dedup, nil)(led.Call(ctx, action("acme", ""), w.neverSend))
	all.wantKeys("acme")
	all.cursor = ""
	all.wantKeys("acme acme acme")

	w.ship(led, ledger.Action{Tenant: "zinc", Key: "back"})
	_, err := own.page()
	w.is(err, ledger.ErrCursorLost)
}

func TestTenantsAreListedOnEverySchema(t *testing.T) {
	w := newWorld(t)
	want := []string{"Zinc", "acme", "big"}
	for i := range 1100 {
		want = append(want, fmt.Sprintf("t%04d", i))
	}
	w.seedReceipts(1500, "APPLIED", "big")
	w.seedReceipts(1100, "APPLIED", want[3:]...)
	w.seedReceipts(1, "APPLIED", "Zinc")
	w.store(w.open(), request("k", ""), "stored")
	for range 2 {
		led := w.open()
		var got []string
		for tenant, err := range led.Tenants(t.Context()) {
			w.ok(err)
			got = append(got, tenant)
		}
		if !slices.Equal(got, want) {
			t.Errorf("%d tenants, want %d", len(got), len(want))
		}
		for tenant, want := range map[string]bool{"acme": true, "big": true, "acm": false} {
			if has, err := led.HasTenant(t.Context(), tenant); has != want || err != nil {
				t.Errorf("%s: %t, %v", tenant, has, err)
			}
		}
		w.migrateDownTo(1)
	}
}

func TestOperatorsCallsRefuseWhatIsDoubtful(t *testing.T) {
	w := newWorld(t)
	led, ctx, now := w.open(), t.Context(), time.Now()
	for _, e := range []ledger.Erasure{
		{Reason: "r"}, {Tenant: "acme"}, {Tenant: "acme", Key: "k", EntityKey: "e", Reason: "r"}, {Tenant: "acme", Key: "\xff", Reason: "r"},
	} {
		_, err := led.Erase(ctx, e)
		w.is(err, ledger.ErrInvalid)
	}
	for _, p := range []ledger.Pruning{
		{Before: now}, {Tenant: "acme"}, {Tenant: "acme", Before: now.Add(time.Hour)}, {Tenant: "acme", AllTenants: true, Before: now},
	} {
		_, err := led.Prune(ctx, p)
		w.is(err, ledger.ErrInvalid)
	}
	_, err := led.RemoveTenant(ctx, ledger.Removal{})
	w.is(err, ledger.ErrInvalid)

	w.migrateDownTo(2)
	_, err = w.open().Erase(ctx, ledger.Erasure{Tenant: "acme", Reason: "r"})
	w.is(err, ledger.ErrNotMigrated)
}

func TestARemovalUnderWayRepeatsNoReceiptInTheFeedOfAll(t *testing.T) {
	w := newWorld(t)
	w.seedReceipts(600, "DEDUP", "zinc")
	ctx, interrupt := context.WithCancel(t.Context())
	led := w.open(ledger.WithObserver(func(_ context.Context, e ledger.Event) {
		if e.Kind == ledger.EventErase {
			interrupt()
		}
	}))
	all := &reader{world: w, led: led, limit: 1000}
	w.counts(600)(len(all.drain()), nil)
	_, err := led.RemoveTenant(ctx, ledger.Removal{Tenant: "zinc"})
	w.is(err, context.Canceled)

	(&reader{world: w, led: led, tenant: "zinc", limit: 1000}).drain()
	w.counts(0)(len(all.drain()), nil)
}
