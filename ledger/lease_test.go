package ledger_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/chiidem/idempotency/ledger"
)

func TestAProcessNeverTakesOverFromItself(t *testing.T) {
	for name, ttl := range map[string]time.Duration{"lapsed": time.Hour, "expired": time.Millisecond} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			led, req := w.open(ledger.WithLease(100*time.Millisecond)), request("k", "")
			req.TTL = ttl
			w.refuse("chiidem_leases", "true")
			c := w.claim(led, req)
			w.until("the lease has run out", func() bool { return w.count("chiidem_requests WHERE lease_until < now()") == 1 })
			w.wantRefusal(led, req, ledger.ErrInProgress)
			w.ok(c.Save(t.Context(), response("first")))
		})
	}
}

func TestAProcessNeverSettlesACallThatItIsStillRunning(t *testing.T) {
	w := newWorld(t)
	led := w.open(ledger.WithLease(time.Second), ledger.WithLockWait(0))
	_, finish := w.stall(led, action("k", "e"))
	w.refuse("chiidem_actions", "lease_until > started_at + interval '1s'")
	w.until("the lease has run out", func() bool { return w.count("chiidem_actions WHERE lease_until < now()") == 1 })

	w.gets("", ledger.ErrEntityLocked)(led.Call(t.Context(), action("k", "e"), w.neverSend, answer(false, nil)))
	w.gets("", ledger.ErrEntityLocked)(led.Apply(t.Context(), action("other", "e"), insert))
	w.gets("", ledger.ErrEntityLocked)(led.Resolve(t.Context(), "acme", "k", ledger.Resolution{Reason: "not seen"}))
	_, err := led.Sweep(t.Context())
	w.ok(err)
	w.gets(ledger.Applied, nil)(finish(nil))
	w.wantHistory("k", "APPLIED")
}

func TestADeferredSaveKeepsItsLease(t *testing.T) {
	w := newWorld(t)
	led := w.open(ledger.WithLease(600 * time.Millisecond))
	allow := w.refuse("chiidem_requests", "status IS NOT NULL")
	w.is(w.claim(led, request("k", "")).Save(t.Context(), response("first")), ledger.ErrUnavailable)
	w.db.MustExec("DELETE FROM chiidem_leases")
	w.until("the lease is renewed well past the save", func() bool {
		return w.count("chiidem_leases l JOIN chiidem_requests r USING (tenant) WHERE l.lease_until > r.lease_until + interval '1s'") == 1
	})
	allow()
	w.until("the save lands", func() bool { return w.count("chiidem_requests WHERE status = 201") == 1 })
}

func TestAProcessNeverTakesOverFromItsDeferredSave(t *testing.T) {
	w := newWorld(t)
	led, req := w.open(ledger.WithLease(100*time.Millisecond)), request("k", "")
	w.refuse("chiidem_leases", "true")
	w.refuse("chiidem_requests", "status IS NOT NULL")
	w.is(w.claim(led, req).Save(t.Context(), response("first")), ledger.ErrUnavailable)
	w.until("the lease has run out", func() bool { return w.count("chiidem_requests WHERE lease_until < now()") == 1 })
	w.wantRefusal(led, req, ledger.ErrInProgress)
}

func TestAFailureAfterTheRecordWasSeenSaysThatTheKeyIsTaken(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	w.claim(w.open(), request("lapsed", ""))
	w.lapse()
	w.claim(led, request("ours", ""))
	w.db.MustExec(`UPDATE chiidem_requests SET created_at = 'epoch'`)
	w.refuse("chiidem_requests", "created_at = 'epoch' OR idempotency_key = 'new'") // a takeover, or the new key
	wantTaken := func(key string, want bool) {
		t.Helper()
		if _, _, err := led.Claim(t.Context(), request(key, "")); !errors.Is(err, ledger.ErrUnavailable) || errors.Is(err, ledger.ErrInProgress) != want {
			t.Errorf("key %s: %v", key, err)
		}
	}
	wantTaken("lapsed", true)
	wantTaken("new", false)
	w.db.MustExec("ALTER TABLE chiidem_requests RENAME TO away")
	wantTaken("ours", true)
}

func TestAResponseThatComesAfterItsTTLIsStillReplayed(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	for key, save := range savers(w, led) {
		c := w.claim(led, request(key, ""))
		w.db.MustExec(`UPDATE chiidem_requests SET expires_at = 'epoch'`)
		w.ok(save(c))
		w.wantReplay(led, request(key, ""), "first")
		w.wantRows(`chiidem_requests WHERE expires_at > now() + interval '2 min'`, 0)
	}
	w.store(led, request("on time", ""), "")
	w.wantRows(`chiidem_requests WHERE expires_at = created_at + interval '1h'`, 1)
}

func TestASweepTellsOfADeadCall(t *testing.T) {
	w := newWorld(t)
	var actions, gauge recording
	led := w.open(actions.of(ledger.EventAction), gauge.of(ledger.EventUnknowns))
	sweep := func(want int) ledger.Event {
		t.Helper()
		_, err := led.Sweep(t.Context())
		w.ok(err)
		all := gauge.all()
		if last := all[len(all)-1]; last.Count != want {
			t.Fatalf("the gauge is %+v, want %d", last, want)
		}
		return all[len(all)-1]
	}
	_, finish := w.stall(w.open(), action("k", "e"))
	sweep(0)
	w.wantHistory("k", "")

	w.lapse()
	w.db.MustExec(`UPDATE chiidem_actions SET started_at = statement_timestamp() - interval '1h'`)
	sweep(1)
	if age := sweep(1).Duration; age < time.Hour || age > 2*time.Hour {
		t.Errorf("the oldest is %v old", age)
	}
	w.wantHistory("k", "UNKNOWN")
	if told := actions.all(); len(told) != 1 || told[0].Outcome != "unknown" || told[0].Key != "k" || told[0].Err == nil {
		t.Errorf("told %+v", told)
	}
	w.gets(ledger.Applied, nil)(finish(nil))
	sweep(0)
}

func TestUnknownsComeInPages(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	for i := range 7 {
		w.gets(ledger.Unknown, errBoom)(led.Call(t.Context(), ledger.Action{Tenant: []string{"a", "b"}[i%2], Key: fmt.Sprint(i)}, timeOut))
	}
	for want, q := range map[string]ledger.UnknownsQuery{
		"02 46 ": {Tenant: "a", Limit: 2}, "024 613 5 ": {AllTenants: true, Limit: 3}, "135 ": {Tenant: "b"},
	} {
		var got strings.Builder
		for more := true; more; more = q.Cursor != "" {
			page, err := led.ListUnknowns(t.Context(), q)
			w.ok(err)
			for _, a := range page.Actions {
				got.WriteString(a.Key)
			}
			got.WriteString(" ")
			q.Cursor = page.NextCursor
		}
		if got.String() != want {
			t.Errorf("%+v: %q, want %q", q, got.String(), want)
		}
	}
	for _, q := range []ledger.UnknownsQuery{{}, {Tenant: "a", AllTenants: true}, {Tenant: "a", Limit: 1001}, {Tenant: "a", Cursor: "AAAA"}} {
		_, err := led.ListUnknowns(t.Context(), q)
		w.is(err, ledger.ErrInvalid)
	}
}

func TestForgetDeletesOneKeysResponsesAndNoClaim(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	in := func(scope string) ledger.Request {
		req := request("k", "")
		req.Scope = scope
		return req
	}
	w.claim(led, in("lapsed"))
	w.lapse()
	w.claim(led, in("running"))
	w.store(led, in("a"), "")
	w.store(led, in("b"), "")
	w.store(led, request("other", ""), "kept")
	for _, want := range []int{2, 0} {
		if n, err := led.Forget(t.Context(), "acme", "k"); n != want || err != nil {
			t.Fatalf("forgot %d, %v; want %d", n, err, want)
		}
	}
	w.wantRows("chiidem_requests WHERE status IS NULL", 2)
	w.wantReplay(led, request("other", ""), "kept")
	w.claim(led, in("a"))
}
