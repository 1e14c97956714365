package faults_test

import (
	"errors"
	"log/slog"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/ledgertest"
	"github.com/chiidem/idempotency/scripts/internal/faultproxy"
)

// Two instances lose the database for longer than the lease, and the one that
// does not own the request gets it back first.
func TestAfterAnOutageTheOwnerGetsTheFirstChanceToSave(t *testing.T) {
	t.Parallel()
	const lease = 4 * time.Second
	ctx, dsn := t.Context(), ledgertest.DSN(t)
	open := func() (*ledger.Ledger, *faultproxy.Proxy) {
		proxy, err := faultproxy.Start(dsn)
		if err != nil {
			t.Fatal(err)
		}
		db := sqlx.MustOpen(driver, proxy.DSN())
		led, err := ledger.Open(ctx, db, ledger.WithLease(lease), ledger.WithLogger(slog.New(slog.DiscardHandler)))
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { led.Close(); db.Close(); proxy.Close() })
		return led, proxy
	}
	owner, ownerLink := open()
	other, otherLink := open()
	request := ledger.Request{Tenant: "acme", Key: "k", TTL: time.Hour}
	claim, _, err := owner.Claim(ctx, request)
	if err != nil {
		t.Fatal(err)
	}
	resumeOwner, resumeOther := ownerLink.Refuse(), otherLink.Refuse()
	if err := claim.Save(ctx, ledger.Response{Status: 201}); !errors.Is(err, ledger.ErrUnavailable) {
		t.Fatalf("the save gave %v", err)
	}
	// retry asks until the answer is no longer like want.
	retry := func(want error, until time.Time) (c *ledger.Claim, stored *ledger.Response, err error) {
		for err = want; errors.Is(err, want) && time.Now().Before(until); time.Sleep(20 * time.Millisecond) {
			c, stored, err = other.Claim(ctx, request)
		}
		return c, stored, err
	}
	if _, _, err := retry(ledger.ErrUnavailable, time.Now().Add(lease*5/4)); !errors.Is(err, ledger.ErrUnavailable) {
		t.Fatalf("during the outage: %v", err)
	}

	resumeOther()
	if c, _, err := retry(ledger.ErrUnavailable, time.Now().Add(time.Minute)); !errors.Is(err, ledger.ErrInProgress) {
		t.Fatalf("right after the outage: claim %v, %v", c != nil, err)
	}
	resumeOwner()
	if c, stored, err := retry(ledger.ErrInProgress, time.Now().Add(time.Minute)); stored == nil {
		t.Fatalf("no replay: claim %v, %v", c != nil, err)
	}
}
