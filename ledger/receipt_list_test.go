package ledger_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger"
)

func TestEveryFilterChoosesItsReceipts(t *testing.T) {
	w := newWorld(t)
	led, ctx := w.open(), t.Context()
	first := w.gets(ledger.Applied, nil)(led.Apply(ctx, action("a", "e"), insert))
	dup := w.gets(ledger.Dedup, nil)(led.Apply(ledger.ContextWithOrigin(ctx, message("m")), action("a", "f"), insert))
	_, err := led.RunPlan(ctx, "p", ledger.ApplyStep(ledger.Action{Tenant: "acme", Key: "b", Name: "charge"}, insertThenFail))
	w.is(err, errBoom)
	foreign := w.gets(ledger.Applied, nil)(led.Apply(ctx, ledger.Action{Tenant: "other", Key: "a"}, insert))

	at := dup.At.Format(time.RFC3339Nano)
	for filter, want := range map[string]string{
		"limit=": "FAILED DEDUP APPLIED", "limit=1": "FAILED", "idempotency_key=a": "DEDUP APPLIED", "entity_key=e": "APPLIED",
		"action=charge": "FAILED", "disposition=Dedup": "DEDUP", "ok=false": "FAILED", "ok=true": "DEDUP APPLIED",
		"plan_id=p": "FAILED", "request_id=m": "DEDUP", "payload_mismatch=true": "DEDUP", "payload_mismatch=false": "FAILED APPLIED",
		"duplicate_of=" + first.ID.String(): "DEDUP", "duplicate_of=" + foreign.ID.String(): "",
		"since=" + at: "FAILED DEDUP", "until=" + at: "APPLIED", "since=24h": "FAILED DEDUP APPLIED", "until=7d": "",
		"until=2001-02-03": "", "since=2001-02-03t04:05:06 02:00": "FAILED DEDUP APPLIED",
	} {
		q := ledger.Query{Tenant: "acme"}
		name, value, _ := strings.Cut(filter, "=")
		w.ok(q.Set(name, value))
		page, err := led.Receipts(ctx, q)
		var got []string
		for _, r := range page.Receipts {
			got = append(got, string(r.Disposition))
		}
		if strings.Join(got, " ") != want || err != nil {
			t.Errorf("%s: %v, %v; want %s", filter, got, err, want)
		}
	}
	_, err = led.Receipt(ctx, "acme", foreign.ID)
	w.is(err, ledger.ErrNotFound)

	counts, err := led.Counts(ctx, ledger.Query{Tenant: "acme", Key: "a"}, 0)
	if len(counts) != 2 || counts[1] != (ledger.Count{Disposition: ledger.Dedup, First: dup.At, Last: dup.At, Receipts: 1}) {
		t.Errorf("totals %+v, %v", counts, err)
	}
	counts, err = led.Counts(ctx, ledger.Query{Tenant: "acme", Disposition: ledger.Dedup}, time.Hour)
	if len(counts) != 1 || !counts[0].Start.Equal(dup.At.Truncate(time.Hour)) {
		t.Errorf("hours %+v, %v", counts, err)
	}
	stats, err := led.Stats(ctx)
	if len(stats) != 8 || stats[3].Table != "chiidem_receipts" || stats[3].Rows != 4 || stats[3].Bytes == 0 {
		t.Errorf("stats %+v, %v", stats, err)
	}
}

func TestABadQueryNamesItsCause(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	for _, filter := range []string{
		"tenant=other", "limit=0", "limit=101", "disposition=maybe", "ok=perhaps", "since=01/02/2026", "until=-1h",
		"duplicate_of=7", "cursor=AAAA", "entity_key=\x00", "plan_id=\xff", "since=0000-01-01",
	} {
		q := ledger.Query{Tenant: "acme"}
		name, value, _ := strings.Cut(filter, "=")
		err := q.Set(name, value)
		if err == nil {
			_, err = led.Receipts(t.Context(), q)
		}
		if w.is(err, ledger.ErrInvalid); !strings.Contains(err.Error(), name) {
			t.Errorf("%q: %v", filter, err)
		}
	}
	_, err := led.Receipts(t.Context(), ledger.Query{})
	w.is(err, ledger.ErrInvalid)
}

func TestPagingShowsEachReceiptOnceWhileMoreArrive(t *testing.T) {
	w := newWorld(t)
	led := w.open(ledger.WithLockWait(patience))
	ids := make([]uuid.UUID, 150) // batches give many of them one time
	together(len(ids), func(i int) {
		r, _ := led.Apply(t.Context(), action("k", ""), insert)
		ids[i] = r.ID
	})
	seen := map[uuid.UUID]int{}
	q := ledger.Query{Tenant: "acme", Limit: 7, Since: time.Now().Add(-time.Hour)}
	for {
		page, err := led.Receipts(t.Context(), q)
		w.ok(err)
		for _, r := range page.Receipts {
			seen[r.ID]++
		}
		if q.Cursor = page.NextCursor; q.Cursor == "" {
			break
		}
		q.Since = time.Now() // as an age moves on
		w.gets(ledger.Dedup, nil)(led.Apply(t.Context(), action("k", ""), insert))
	}
	if len(seen) != len(ids) || slices.ContainsFunc(ids, func(id uuid.UUID) bool { return seen[id] != 1 }) {
		t.Fatalf("saw %v", seen)
	}
}

func TestTheDatabaseRefusesToChangeAReceipt(t *testing.T) {
	w := newWorld(t)
	w.gets(ledger.Applied, nil)(w.open().Apply(t.Context(), action("k", ""), insert))
	for _, change := range []string{"UPDATE %s SET ok = false", "DELETE FROM %s", "TRUNCATE %s CASCADE"} {
		if _, err := w.db.Exec(fmt.Sprintf(change, "chiidem_receipts")); err == nil || !strings.Contains(err.Error(), "append-only") {
			t.Errorf("%s: %v", change, err)
		}
	}
}

func TestAReceiptsJSONHasEveryField(t *testing.T) {
	text, err := json.Marshal(ledger.Receipt{Key: "k"})
	var fields map[string]json.RawMessage
	if err == nil {
		err = json.Unmarshal(text, &fields)
	}
	const want = "action at disposition duplicate_of entity_key error id idempotency_key ok payload_mismatch plan_id request_id result tenant"
	if got := strings.Join(slices.Sorted(maps.Keys(fields)), " "); got != want || string(fields["plan_id"]) != "null" {
		t.Fatalf("%s, %v", text, err)
	}
}
