package store_test

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/store"
)

// The ways in which a request's row may have changed.
const (
	lapsed  = "lease_until = " + past
	expired = "expires_at = " + past
	saved   = "status = 201, body = ''"
)

// claim writes a claim with a lease of an hour, and then changes its row.
func (w *world) claim(key, change string) *store.Claim {
	w.Helper()
	c := &store.Claim{Tenant: "acme", ID: sha256.Sum256([]byte(key)), Owner: uuid.New()}
	w.ok(errOf(w.store.ClaimRequest(w.Context(), c, &store.NewRequest{Key: key, TTL: time.Hour, Lease: time.Hour})))
	w.set("chiidem_requests", key, change)
	return c
}

func (w *world) lease(owner uuid.UUID, until string) {
	w.db.MustExec(fmt.Sprintf(`INSERT INTO chiidem_leases (tenant, owner, lease_until) VALUES ('acme', '%s', %s)`, owner, until))
}

func rival(c *store.Claim) *store.Claim {
	return &store.Claim{Tenant: c.Tenant, ID: c.ID, Owner: uuid.New()}
}

func TestAClaimIsLiveByItsFirstLeaseOrItsOwnRenewal(t *testing.T) {
	w := newWorld(t)
	w.lease(uuid.New(), future)
	for key, c := range map[string]struct {
		change, renewal string
		want            store.RequestState
	}{
		"new":                {"", "", store.Running},
		"renewed":            {lapsed, future, store.Running},
		"running past TTL":   {expired, "", store.Running},
		"never renewed":      {lapsed, "", store.Lapsed},
		"renewed long ago":   {lapsed, past, store.Lapsed},
		"saved in its lease": {saved, "", store.Done},
		"saved and expired":  {saved + "," + expired, "", store.Expired},
	} {
		claim := w.claim(key, c.change)
		if c.renewal != "" {
			w.lease(claim.Owner, c.renewal)
		}
		found, err := w.store.FindRequest(t.Context(), claim)
		w.ok(err)
		same(w, key, found.State, c.want)
		listed, err := w.store.Requests(t.Context(), "acme", claim.ID[:31], claim.ID[:], 1)
		w.ok(err)
		same(w, key+" is listed as live", listed[0].Live, c.want == store.Running)
		same(w, key+" is listed as expired", listed[0].Expired && !listed[0].Live, c.want == store.Expired)
	}
}

func TestOnlyADeadOwnersClaimIsTakenOver(t *testing.T) {
	w := newWorld(t)
	terms := &store.NewRequest{Lease: time.Hour}
	for key, change := range map[string]string{
		"live": "", "saved meanwhile": lapsed + "," + saved, "taken by one who died too": lapsed + "," + another(),
	} {
		c := w.claim(key, change)
		w.finds(key, false, w.store.TakeOver(t.Context(), rival(c), c.Owner, terms))
	}
	renewed := w.claim("renewed meanwhile", lapsed)
	w.ok(w.store.RenewClaim(t.Context(), renewed, time.Hour))
	w.finds("renewed meanwhile", false, w.store.TakeOver(t.Context(), rival(renewed), renewed.Owner, terms))

	dead := w.claim("dead", lapsed)
	heir := rival(dead)
	w.finds("the first", true, w.store.TakeOver(t.Context(), heir, dead.Owner, terms))
	w.finds("the first, sent again", true, w.store.TakeOver(t.Context(), heir, dead.Owner, terms))
	w.finds("a second", false, w.store.TakeOver(t.Context(), rival(dead), dead.Owner, terms))
}

func TestOnlyItsOwnerEndsOrRenewsAClaim(t *testing.T) {
	w := newWorld(t)
	ctx, response := t.Context(), &store.Response{Status: 201}
	for key, write := range map[string]func(*store.Claim) error{
		"save":    func(c *store.Claim) error { return w.store.SaveResponse(ctx, c, response, time.Minute) },
		"release": func(c *store.Claim) error { return w.store.ReleaseClaim(ctx, c) },
		"disown":  func(c *store.Claim) error { return w.store.DisownClaim(ctx, c, uuid.New()) },
		"renew":   func(c *store.Claim) error { return w.store.RenewClaim(ctx, c, time.Hour) },
		"save in a transaction": func(c *store.Claim) (err error) {
			w.ok(w.inTx(func(s store.Store) error {
				err = s.SaveResponseInTx(ctx, c, response, time.Minute)
				return nil // a commit shows what the statement itself wrote
			}))
			return err
		},
	} {
		c := w.claim(key, "")
		before := w.snapshot()
		w.finds("a stranger's "+key, false, write(rival(c)))
		same(w, "the tables after a stranger's "+key, w.snapshot(), before)
		w.finds("the owner's "+key, true, write(c))
		same(w, "the owner's "+key+" changes nothing", w.snapshot() == before, false)
	}
}

// snapshot is every request and renewal.
func (w *world) snapshot() (all string) {
	w.ok(w.db.Get(&all, `SELECT concat((SELECT array_agg(concat(owner, status, lease_until) ORDER BY id) FROM chiidem_requests),
		(SELECT count(*) FROM chiidem_leases))`))
	return all
}

func TestASavedResponseIsNotReleased(t *testing.T) {
	w := newWorld(t)
	w.finds("release", false, w.store.ReleaseClaim(t.Context(), w.claim("a", saved)))
	w.finds("disown", false, w.store.DisownClaim(t.Context(), w.claim("b", saved), uuid.New()))
}

func TestAFetchGetsTheResponseThatWasFoundOrNone(t *testing.T) {
	w := newWorld(t)
	for key, change := range map[string]string{"saved": saved, "running": ""} {
		c := w.claim(key, change)
		w.finds(key, key == "saved", errOf(w.store.FetchResponse(t.Context(), c, &store.Request{Owner: c.Owner})))
	}
	// In a transaction no key picks among the rows, so the statement stands alone.
	c := w.claim("used again", saved+","+another())
	w.finds("another's", false, w.inTx(func(s store.Store) error {
		return errOf(s.FetchResponse(t.Context(), c, &store.Request{Owner: c.Owner}))
	}))
}

func TestADeletionTestsItsRuleOnTheRowAsItIs(t *testing.T) {
	w := newWorld(t)
	for change, goesBy := range map[string][]store.DeleteRule{
		expired:               nil, // and live
		lapsed:                {store.IfLapsed, store.IfIdle},
		saved:                 {store.IfDone, store.IfIdle},
		saved + "," + expired: {store.IfExpired, store.IfDone, store.IfIdle},
	} {
		for _, rule := range []store.DeleteRule{store.IfExpired, store.IfLapsed, store.IfDone, store.IfIdle} {
			wait := store.DeleteRequest(w.pool, w.claim(uuid.NewString(), change), rule)
			w.finds(fmt.Sprint("rule ", rule, " on ", change), slices.Contains(goesBy, rule), errOf(wait(t.Context())))
		}
	}
}

func TestASweepListsWhatExpiredSinceItsLastStep(t *testing.T) {
	w := newWorld(t)
	w.claim("passed over", "expires_at = 'epoch'")
	w.claim("fresh", "")
	want := w.claim("expired", expired)
	found, err := w.store.ExpiredRequests(t.Context(), time.Date(1999, 1, 1, 0, 0, 0, 0, time.UTC), 10)
	if len(found) != 1 || found[0].ID != want.ID {
		t.Errorf("got %+v, %v", found, err)
	}
}

func TestLiveLeasesDoNotUseUpASweep(t *testing.T) {
	w := newWorld(t)
	w.lease(uuid.UUID{1}, future) // first in the table and in its index
	w.lease(uuid.UUID{2}, past)
	w.finds("the sweep", false, w.store.SweepLeases(t.Context(), 1))
	same(w, "leases", w.count("chiidem_leases"), 1)
	same(w, "live leases", w.count("chiidem_leases WHERE lease_until = "+future), 1)
}

func TestALeaseThatIsRenewedDuringASweepStays(t *testing.T) {
	w := newWorld(t)
	w.lease(uuid.New(), past)
	renewal := w.db.MustBegin()
	defer renewal.Rollback()
	renewal.MustExec(`UPDATE chiidem_leases SET lease_until = ` + future + ` WHERE tenant = 'acme'`)

	// In a transaction the sweep waits for the row, and so meets the renewal's commit.
	swept := make(chan error, 1)
	go func() {
		swept <- w.inTx(func(s store.Store) error {
			_ = s.SweepLeases(t.Context(), 1) // it returns no row, and after a failure the commit fails
			return nil
		})
	}()
	w.untilAStatementWaits()
	w.ok(renewal.Commit())
	w.ok(<-swept)
	same(w, "leases", w.count("chiidem_leases"), 1)
}
