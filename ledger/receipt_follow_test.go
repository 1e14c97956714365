package ledger_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/migrations"
)

// reader follows one tenant or, without one, all.
type reader struct {
	*world
	led            *ledger.Ledger
	tenant, cursor string
	limit          int
}

func (r *reader) page() (ledger.Page, error) {
	if r.tenant == "" {
		return r.led.FollowAll(r.Context(), r.cursor, r.limit)
	}
	return r.led.Follow(r.Context(), r.tenant, r.cursor, r.limit)
}

// drain reads until a page is not full.
func (r *reader) drain() (all []ledger.Receipt) {
	r.Helper()
	for {
		page, err := r.page()
		if err != nil || page.NextCursor == "" || len(page.Receipts) > r.limit {
			r.Errorf("%d receipts and the cursor %q: %v", len(page.Receipts), page.NextCursor, err)
			return all
		}
		if all, r.cursor = append(all, page.Receipts...), page.NextCursor; len(page.Receipts) < r.limit {
			return all
		}
	}
}

func (r *reader) wantKeys(want string) {
	r.Helper()
	var keys []string
	for _, receipt := range r.drain() {
		keys = append(keys, receipt.Key)
	}
	if got := strings.Join(keys, " "); got != want {
		r.Fatalf("the feed of %q gave %q, want %q", r.tenant, got, want)
	}
}

// eitherFeed runs a test with a reader of acme, and with one of all tenants.
func eitherFeed(t *testing.T, test func(w *world, r *reader)) {
	t.Parallel()
	for name, tenant := range map[string]string{"one tenant": "acme", "all tenants": ""} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			test(w, &reader{world: w, led: w.open(), tenant: tenant, limit: 2})
		})
	}
}

func (w *world) apply(led *ledger.Ledger, keys ...string) {
	w.Helper()
	for _, key := range keys {
		_, err := led.Apply(w.Context(), action(key, ""), func(context.Context, *sqlx.Tx) (any, error) { return "of " + key, nil })
		w.ok(err)
	}
}

// seedReceipts writes n receipts from 2020 on, in turn for each of tenants, as any
// release would.
func (w *world) seedReceipts(n int, disposition string, tenants ...string) {
	w.db.MustExec(fmt.Sprintf(`
		INSERT INTO chiidem_receipts (tenant, id, at, ok, payload_mismatch, disposition, idempotency_key, action, error)
		SELECT (ARRAY['%s'])[1 + i %% %d], md5(random()::text)::uuid, '2020-01-01 00:00Z'::timestamptz + i / 3 * interval '1 second',
			true, false, '%s', 'k' || i, 'seed', 'at 7 Elm Street'
		FROM generate_series(1, %d) i`, strings.Join(tenants, "','"), len(tenants), disposition, n))
}

func (w *world) migrateDownTo(version int64) {
	for {
		current, _, err := migrations.Status(w.Context(), w.db.DB)
		if w.ok(err); current <= version {
			return
		}
		w.ok(migrations.Down(w.Context(), w.db.DB))
	}
}

func idsOf(receipts []ledger.Receipt, tenant string) (ids []string) {
	for _, r := range receipts {
		if r.Tenant == tenant {
			ids = append(ids, r.ID.String())
		}
	}
	return ids
}

func (w *world) storedIDs(tenant string) (ids []string) {
	w.ok(w.db.Select(&ids, `SELECT id FROM chiidem_receipts WHERE tenant = '`+tenant+`' ORDER BY at, id`))
	return ids
}

func TestAFollowerGetsEachReceiptOnceOldestFirst(t *testing.T) {
	eitherFeed(t, func(w *world, r *reader) {
		r.wantKeys("")
		w.apply(r.led, "c", "a", "b", "a", "d")
		start := r.cursor
		r.wantKeys("c a b a d")
		r.wantKeys("")
		w.apply(r.led, "e")
		r.led = w.open()
		r.wantKeys("e")

		r.cursor, r.limit = start, 1000
		for _, got := range r.drain() {
			want, err := r.led.Receipt(w.Context(), "acme", got.ID)
			if w.ok(err); fmt.Sprint(got) != fmt.Sprint(want) || string(got.Result) != `"of `+got.Key+`"` {
				w.Errorf("got %+v, want %+v", got, want)
			}
		}
	})
}

func TestAnOpenTransactionHoldsUpNoOtherReceiptAndIsNotMissed(t *testing.T) {
	eitherFeed(t, func(w *world, r *reader) {
		for _, commit := range []error{errBoom, nil} {
			w.is(r.led.Transact(w.Context(), func(ctx context.Context, _ *sqlx.Tx) error {
				w.gets(ledger.Applied, nil)(r.led.Apply(ctx, action("slow", ""), insert))
				w.apply(r.led, "a", "b", "c")
				r.wantKeys("a b c")
				return commit
			}), commit)
		}
		w.apply(r.led, "slow")
		r.wantKeys("slow slow")
		r.cursor = ""
		got := r.drain()
		if len(got) != 8 || got[6].Disposition != ledger.Applied {
			w.Errorf("a second reading gave %+v", got)
		}
		w.wantRows("chiidem_feed_queue", 0)
	})
}

func TestReceiptsFromBeforeTheUpgradeComeFirst(t *testing.T) {
	eitherFeed(t, func(w *world, r *reader) {
		w.migrateDownTo(1)
		tenants := []string{"a", "acme", "acme", "acme", `{"z,\`}
		w.seedReceipts(9000, "APPLIED", tenants...) // acme's fill more than one batch
		r.led, r.limit = w.open(), 1000
		w.apply(r.led, "old", "old")
		_, err := r.page()
		w.is(err, ledger.ErrNotMigrated)

		w.ok(migrations.Up(w.Context(), w.db.DB))
		w.apply(r.led, "new", "old")
		got := r.drain()
		for _, tenant := range tenants {
			want := w.storedIDs(tenant)
			if r.tenant != "" && tenant != r.tenant {
				want = nil
			}
			if ids := idsOf(got, tenant); !slices.Equal(ids, want) {
				w.Errorf("%s: %d receipts, want the table's %d in order", tenant, len(ids), len(want))
			}
		}
	})
}

func TestFollowersThatRaceWithWritersAndEachOtherAgree(t *testing.T) {
	w := newWorld(t)
	led, tenants := w.open(), []string{"acme", "bolt", "cord"}
	var written atomic.Bool
	var following sync.WaitGroup
	feeds := []string{"acme", "acme", "bolt", "", "", ""}
	got := make([][]ledger.Receipt, len(feeds))
	for i, tenant := range feeds {
		r := &reader{world: w, led: w.openOn(w.connect(2)), tenant: tenant, limit: 3 + 5*i}
		following.Go(func() {
			for last := false; !last; got[i] = append(got[i], r.drain()...) {
				last = written.Load()
			}
		})
	}
	together(6, func(writer int) {
		for i := range 30 {
			a := ledger.Action{Tenant: tenants[i%3], Key: fmt.Sprint(writer, "/", i/6)}
			if _, err := led.Apply(t.Context(), a, func(context.Context, *sqlx.Tx) (any, error) { return nil, nil }); err != nil {
				t.Error(err)
			}
		}
	})
	written.Store(true)
	following.Wait()

	for _, tenant := range tenants {
		order := idsOf(got[len(got)-1], tenant)
		if !slices.Equal(slices.Sorted(slices.Values(order)), slices.Sorted(slices.Values(w.storedIDs(tenant)))) {
			t.Errorf("%s: the %d receipts are not the table's", tenant, len(order))
		}
		for i, feed := range feeds {
			if (feed == tenant || feed == "") && !slices.Equal(idsOf(got[i], tenant), order) {
				t.Errorf("follower %d got %s's receipts in another order", i, tenant)
			}
		}
	}
}

// Users keep cursors for years, so this one must never be brought up to date.
func TestACursorThatWasStoredKeepsItsPlace(t *testing.T) {
	w := newWorld(t)
	r := &reader{world: w, led: w.open(), tenant: "acme", limit: 10}
	w.apply(r.led, "a", "b", "c")
	r.drain()
	w.db.MustExec(`UPDATE chiidem_feed_batches SET token = '0f1e2d3c-4b5a-4978-8796-a5b4c3d2e1f0'`)
	r.cursor = "AgAAAAAAAAABAAAAAAAAAAAPHi08S1pJeIeWpbTD0uHwAAAAAAAAAACgtxdT"
	r.wantKeys("b c")
}

func TestFollowRefusesWhatItCannotUseAndKeepsTheCursor(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	w.apply(led, "a", "b")
	page, err := led.Follow(t.Context(), "acme", "", 0)
	w.ok(err)
	list, err := led.Receipts(t.Context(), ledger.Query{Tenant: "acme", Limit: 1})
	w.ok(err)
	good := page.NextCursor
	for _, r := range []reader{
		{tenant: "acme", cursor: good, limit: -1}, {tenant: "acme", cursor: good, limit: 1001},
		{tenant: "acme", cursor: good[:20]}, {tenant: "acme", cursor: good + "A"}, {tenant: "acme", cursor: "?"},
		{tenant: "acme", cursor: good[:10] + "_" + good[11:]}, {tenant: "acme", cursor: list.NextCursor},
		{tenant: "bolt", cursor: good}, {tenant: "", cursor: good}, {tenant: "a\x00", cursor: good},
	} {
		r.world, r.led = w, led
		page, err := r.page()
		if w.is(err, ledger.ErrInvalid); page.NextCursor != r.cursor {
			t.Errorf("the cursor %q became %q", r.cursor, page.NextCursor)
		}
	}
	_, err = led.Follow(t.Context(), "", "", 0)
	w.is(err, ledger.ErrInvalid)
}

func TestFollowWorksOnAPoolOfOneButNotInsideItsTransaction(t *testing.T) {
	eitherFeed(t, func(w *world, r *reader) {
		r.led = w.openOn(w.connect(1))
		w.apply(r.led, "a")
		r.wantKeys("a")
		w.is(r.led.Transact(w.Context(), func(ctx context.Context, _ *sqlx.Tx) error {
			_, err := r.led.Follow(ctx, "acme", "", 0)
			return err
		}), ledger.ErrInvalid)
	})
}
