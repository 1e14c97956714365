package ledger_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

// hostileTexts are made of what SQL strings and array literals give meaning to,
// and end with the longest that an index entry has to hold.
func hostileTexts() []string {
	pieces := []string{"'", `"`, `\`, `\\`, "{", "}", ",", "NULL", " ", "$1", "$$", ";", "--", "/*", "\n", `\x`, "%s", "é", "E'"}
	random := rand.New(rand.NewPCG(1, 2))
	texts := append([]string{"'); DROP TABLE effects; --"}, pieces...)
	for i := range 40 {
		var text strings.Builder
		for range 1 + random.IntN(12) {
			text.WriteString(pieces[random.IntN(len(pieces))])
		}
		texts = append(texts, fmt.Sprint(i, text.String()))
	}
	long := make([]rune, 255)
	for i := range long {
		long[i] = 0x10000 + random.Int32N(0xFFFFF)
	}
	return append(texts, string(long))
}

func TestTextStaysText(t *testing.T) {
	w := newWorld(t)
	led, texts := w.open(), hostileTexts()
	together(len(texts), func(i int) {
		s := texts[i]
		ctx, a := ledger.ContextWithOrigin(t.Context(), message(s)), ledger.Action{Tenant: s, Key: s, EntityKey: s, Name: s}
		_, err := led.RunPlan(ctx, s, ledger.ApplyStep(a, insert), ledger.CallStep(a, w.neverSend))
		page, listErr := led.Receipts(ctx, ledger.Query{Tenant: s, Key: s, EntityKey: s, Action: s, PlanID: s, RequestID: s})
		if err := errors.Join(err, listErr); err != nil || len(page.Receipts) != 2 || page.Receipts[0].Key != s {
			t.Errorf("%q: %+v, %v", s, page, err)
		}
		req := request(s, "")
		req.Tenant, req.Route = s, s
		w.store(led, req, s)
		w.wantReplay(led, req, s)
		if records, err := led.Inspect(ctx, s, s); err != nil || records.Requests[0].Route != s || records.Action.State != ledger.StateDone {
			t.Errorf("%q: %+v, %v", s, records, err)
		}
	})
	w.wantRows("effects", len(texts))
}

func TestTextThatCannotBeStoredIsRefusedBeforeTheEffect(t *testing.T) {
	w := newWorld(t)
	led := w.open()
	for _, bad := range []string{"a\x00b", "\xff", strings.Repeat("é", 256)} {
		for field, a := range map[string]ledger.Action{
			"tenant": {Tenant: bad, Key: "k"}, "action key": action(bad, ""),
			"entity key": action("k", bad), "action name": {Tenant: "acme", Key: "k", Name: bad},
		} {
			_, err := led.Apply(t.Context(), a, insert)
			if w.is(err, ledger.ErrInvalid); !strings.Contains(err.Error(), field) {
				t.Errorf("a bad %s gives %v", field, err)
			}
		}
	}
	w.wantRows("effects", 0)
}

func TestAnErrorOrARequestIDIsKeptWhateverItsBytes(t *testing.T) {
	w := newWorld(t)
	bad := "a\x00\xff" + strings.Repeat("x", 1<<16)
	r, _ := w.open().Apply(ledger.ContextWithOrigin(t.Context(), message(bad)), action("k", ""),
		func(context.Context, *sqlx.Tx) (any, error) { return nil, errors.New(bad) })
	if w.wantHistory("k", "FAILED"); !strings.HasPrefix(r.Error, "a\uFFFD\uFFFDx") || !strings.HasSuffix(r.RequestID, "x…") {
		t.Fatalf("error %.20q, request ID %q", r.Error, r.RequestID)
	}
}
