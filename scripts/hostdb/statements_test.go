package hostdb_test

import (
	"context"
	"encoding/hex"
	"strings"
	"testing"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger/ledgertest"
)

func newWrappedHost(t *testing.T) (*host, *wrapper) {
	t.Helper()
	dsn := ledgertest.DSN(t)
	db, w := openWrapped(t, dsn, poolSize)
	return newHost(t, dsn, db), w
}

func TestWrappedDriverWorks(t *testing.T) {
	t.Parallel()
	h, _ := newWrappedHost(t)
	h.exercise(t, "alone")
	h.wantCount(t, ordersEach, `orders`)
	h.crowd(t, 16, routes...)
	h.wantCount(t, 17*ordersEach, `orders`)
}

func TestNoKeyResultOrResponseIsInAStatementsText(t *testing.T) {
	t.Parallel()
	const secret = "confidential"
	h, w := newWrappedHost(t)
	h.exercise(t, secret)
	texts := w.statements()
	if !strings.Contains(strings.Join(texts, ""), "chiidem_requests") {
		t.Fatalf("the wrapper has missed the ledger's statements: %q", texts)
	}
	for _, text := range texts {
		for _, form := range []string{secret, hex.EncodeToString([]byte(secret))} {
			if at := strings.Index(strings.ToLower(text), form); at >= 0 {
				t.Fatalf("a value is in a statement's text: …%.300s", text[max(0, at-200):])
			}
		}
	}
}

// Each new text is a row in pg_stat_statements, and a series in a tracer's metrics.
func TestJoinedAppliesUseAFixedFewTexts(t *testing.T) {
	t.Parallel()
	h, w := newWrappedHost(t)
	apply := func(n int) {
		for range n {
			must(t, h.once(t.Context(), "/joined", newKey(), "{}"))
		}
		must(t, h.led.Transact(t.Context(), func(ctx context.Context, _ *sqlx.Tx) (err error) {
			for i := 0; i < n && err == nil; i++ {
				err = h.apply(ctx, newKey())
			}
			return err
		}))
	}
	apply(3)
	before := len(w.statements())
	apply(100)
	// A ledger that meets a pooler on the way may change to a second form of each.
	if after := w.statements(); len(after) > 2*before || len(after) > 60 {
		t.Errorf("%d texts after 3 of each, and %d after 100 more, such as %.300s", before, len(after), after[len(after)/2])
	}
}

func TestLedgerRecoversWhenAColumnIsWidened(t *testing.T) {
	t.Parallel()
	dsn := ledgertest.DSN(t)
	h := newHost(t, dsn, open(t, driverName, dsn))
	h.exercise(t, "before")
	h.crowd(t, 16, routes...) // so that many connections have prepared statements
	run(t, h.direct, `ALTER TABLE chiidem_requests ALTER status TYPE bigint`)
	run(t, h.direct, `ALTER TABLE chiidem_actions ALTER attempts TYPE bigint`)
	h.retries = true
	h.crowd(t, 16, routes...)
	h.exercise(t, "after")
	h.wantCount(t, 34*ordersEach, `orders`)
}
