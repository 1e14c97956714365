package main

import (
	"context"
	"strings"
	"testing"

	"github.com/chiidem/idempotency/ledger"
)

func TestShowTellsThatARefundWentOutOnce(t *testing.T) {
	w := newWorld(t)
	applied := w.call(refund("r1"), nil)
	for range 12 {
		w.call(refund("r1"), nil)
	}
	w.request("acme", "r1")

	w.says(w.ctl("show", "--tenant", "acme", "r1"),
		"Applied once, at "+moment(applied.At)+", and deduplicated 12 times.",
		"name refund entity order:r1 state done", "Receipts (11 of 13)",
		"APPLIED "+applied.ID.String()+` - {"cents":1250}`, "POST /orders req-1 done 201, 7 bytes")

	s := decode[story](w, "show", "--tenant", "acme", "r1")[0]
	if s.Action.ReceiptID.UUID != applied.ID || s.Requests[0].Status != 201 || s.Counts[1].Receipts != 12 || s.Receipts[10].ID != applied.ID {
		t.Errorf("got %+v", s)
	}
	w.fails(exitFailure, `tenant "other" has no action`, "show", "--tenant", "other", "r1")
}

func TestShowTellsEveryOtherState(t *testing.T) {
	w := newWorld(t)
	w.call(refund("failed"), ledger.NotApplied(errTimedOut))
	w.call(refund("unknown"), errTimedOut)
	w.claim("acme", "running")
	w.ok(w.claim("acme", "secret").Save(t.Context(), ledger.Response{Status: 200, Withheld: true}))
	long := strings.Repeat("k", 300)
	w.request("acme", long)

	for key, want := range map[string][]string{
		"failed":  {"Not applied. The key is free", "gateway timed out"},
		"unknown": {"Outcome unknown", "state unknown", "attempt key", "gateway timed out"},
		"running": {"No action has this key", "req-1 running"},
		"secret":  {"200, not replayable"},
		long:      {"done 201"},
	} {
		w.says(w.ctl("show", "--tenant", "acme", key), want...)
	}
	_, err := w.led.Call(t.Context(), refund("slow"), func(context.Context, ledger.Attempt) (any, error) {
		w.says(w.ctl("show", "--tenant", "acme", "slow"), "In flight since")
		return nil, nil
	})
	w.ok(err)
}

func TestShowDoesNotSayOnceWhenAFrozenAttemptSucceededToo(t *testing.T) {
	w := newWorld(t)
	frozen := ledger.Action{Tenant: "acme", Key: "r1", Name: "refund"}
	_, err := w.led.Call(t.Context(), frozen, func(context.Context, ledger.Attempt) (any, error) {
		w.db.MustExec(`UPDATE chiidem_actions SET lease_until = 'epoch'`)
		w.ctl("resolve", "r1", "--tenant", "acme", "--applied", "--reason", "sent it by hand")
		return "re_late", nil
	})
	w.ok(err)
	for range 12 {
		w.call(frozen, nil)
	}
	w.says(w.ctl("show", "--tenant", "acme", "r1"), "Check the other side for a second effect", "re_late", "sent it by hand")
}

func TestShowNamesTheKeyOfASealedResponseWithoutHavingIt(t *testing.T) {
	w := newWorld(t)
	led, err := ledger.Open(t.Context(), w.db, ledger.WithEncryption(make([]byte, 32)), ledger.WithTimeout(patience))
	w.ok(err)
	defer led.Close()
	w.led = led
	w.request("acme", "k")

	const keyID = "66687aadf862bd77" // head -c 32 /dev/zero | sha256sum
	w.says(w.ctl("show", "--tenant", "acme", "k"), "done 201, 61 bytes sealed with key "+keyID)
	if r := decode[story](w, "show", "--tenant", "acme", "k")[0].Requests[0]; r.SealedWith != keyID || !r.Replayable {
		t.Errorf("got %+v", r)
	}
	w.ctl("forget", "--tenant", "acme", "k", "--yes")
	w.wantRows("chiidem_requests", 0)
}
