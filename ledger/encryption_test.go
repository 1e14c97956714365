package ledger_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
)

var oldKey, nextKey = bytes.Repeat([]byte{1}, 32), bytes.Repeat([]byte{2}, 32)

// The start of each key's SHA-256.
const oldKeyID, nextKeyID = "72cd6e8422c407fb", "75877bb41d393b5f"

// wantSealed checks that req neither runs nor replays, and that the error says why.
func (w *world) wantSealed(led *ledger.Ledger, req ledger.Request, why string) {
	w.Helper()
	c, replay, err := led.Claim(w.Context(), req)
	if c != nil || replay != nil || !errors.Is(err, ledger.ErrSealed) || errors.Is(err, ledger.ErrUnavailable) || !strings.Contains(err.Error(), why) {
		w.Fatalf("key %q: got %v, %v, %v; want an error that says %q", req.Key, c, replay, err, why)
	}
}

func TestSealedResponsesOfEverySizeAreReplayedAndNotInTheTable(t *testing.T) {
	w := newWorld(t)
	writer, reader := w.open(ledger.WithEncryption(oldKey)), w.open(ledger.WithEncryption(oldKey))
	const edge = 65536 - 54 - len("hush") // beyond it a response is fetched apart
	for _, size := range []int{0, 1, edge, edge + 1, 3 << 20} {
		want := ledger.Response{Status: 201, Header: []byte("hush"), Body: bytes.Repeat([]byte("hush\x00\xff"), size/6+1)[:size]}
		alone, inTx := request(fmt.Sprint(size), ""), request(fmt.Sprint(size, " in a transaction"), "")
		w.ok(w.claim(writer, alone).Save(t.Context(), want))
		c := w.claim(writer, inTx)
		w.ok(writer.Transact(t.Context(), func(ctx context.Context, _ *sqlx.Tx) error { return c.SaveTx(ctx, &want) }))
		together(8, func(i int) { // copies in one batch share a row
			req := []ledger.Request{alone, inTx}[i%2]
			if _, got, err := reader.Claim(t.Context(), req); !reflect.DeepEqual(got, &want) {
				t.Errorf("key %q: another response, or %v", req.Key, err)
			}
		})
	}
	w.wantRows(`chiidem_requests WHERE body IS NULL AND position('hush' IN header) = 0`, 10)
}

func TestResponsesThatShareABatchAreEachSealedOrWithheld(t *testing.T) {
	w := newWorld(t)
	led := w.open(ledger.WithEncryption(oldKey))
	together(64, func(i int) {
		req := request(fmt.Sprint(i), "")
		c, _, err := led.Claim(t.Context(), req)
		if err == nil {
			err = c.Save(t.Context(), ledger.Response{Status: 200, Header: []byte("h"), Body: []byte(req.Key), Withheld: i%2 == 0})
		}
		_, got, replayErr := led.Claim(t.Context(), req)
		if err != nil || replayErr != nil || got.Withheld != (i%2 == 0) || string(got.Body) != []string{"", req.Key}[i%2] {
			t.Errorf("key %d: %+v, %v, %v", i, got, err, replayErr)
		}
	})
	w.wantRows(`chiidem_requests WHERE body IS NULL AND header IS NULL`, 32)
}

func TestKeysRotateWhileInstancesServe(t *testing.T) {
	w := newWorld(t)
	stages := []*ledger.Ledger{
		w.open(ledger.WithEncryption(oldKey)), w.open(ledger.WithEncryption(oldKey, nextKey)),
		w.open(ledger.WithEncryption(nextKey, oldKey)), w.open(ledger.WithEncryption(nextKey)),
	}
	inClear := w.open()
	w.store(inClear, request("clear", ""), "from before")
	for i, led := range stages {
		req := request(fmt.Sprint(i), "")
		w.store(led, req, req.Key)
		w.wantReplay(led, request("clear", ""), "from before")
		// A roll has two stages at work. The last begins when the old key's records have expired.
		w.wantReplay(stages[max(i-1, 0)], req, req.Key)
		w.wantReplay(stages[min(i+1, 3)], req, req.Key)
	}
	w.wantSealed(stages[3], request("0", ""), "needs the key "+oldKeyID+", and WithEncryption was given "+nextKeyID)
	w.wantSealed(inClear, request("3", ""), "needs the key "+nextKeyID+", and WithEncryption was given none")
	w.wantReplay(stages[2], request("0", ""), "0")

	w.wantRows(keysInUse(w), 2)
	w.wantRows(keysInUse(w)+" WHERE key_id IN ('"+oldKeyID+"', '"+nextKeyID+"') AND records = 2", 2)
}

// keysInUse is the manual's query, as a table.
func keysInUse(w *world) string {
	page, err := os.ReadFile("../docs/encryption.md")
	w.ok(err)
	_, query, _ := strings.Cut(string(page), "```sql")
	query, _, _ = strings.Cut(query, ";")
	return "(" + query + ") keys"
}

func TestASealedResponseOpensOnlyWholeAndInItsOwnRecord(t *testing.T) {
	w := newWorld(t)
	led := w.open(ledger.WithEncryption(oldKey))
	for _, size := range []int{10, 100 << 10} {
		key := fmt.Sprint(size)
		own := request(key, "")
		w.store(led, own, strings.Repeat("x", size))
		var sealed string
		w.ok(w.db.Get(&sealed, `SELECT header::text FROM chiidem_requests WHERE idempotency_key = '`+key+`'`))

		ofTenant, ofKey, ofScope := own, own, own
		ofTenant.Tenant, ofKey.Key, ofScope.Scope = "other", key+" other", "POST /other"
		for _, req := range []ledger.Request{ofTenant, ofKey, ofScope} {
			w.store(led, req, "")
			w.db.MustExec(`UPDATE chiidem_requests SET header = '` + sealed + `' WHERE length(header) = 54`)
			w.wantSealed(led, req, "belongs to another record")
		}
		for _, damage := range []string{
			"status = 200", "header = set_byte(header, 40, get_byte(header, 40) # 1)", "header = substr(header, 1, length(header) - 1)", "header = ''",
		} {
			w.db.MustExec(`UPDATE chiidem_requests SET ` + damage)
			w.wantSealed(led, own, "damaged")
			w.db.MustExec(`UPDATE chiidem_requests SET status = 201, header = '` + sealed + `'`)
		}
		w.wantReplay(led, own, strings.Repeat("x", size))
	}
}

func TestAResponseThatDoesNotOpenExpiresAsAnyOther(t *testing.T) {
	w := newWorld(t)
	led := w.open(ledger.WithEncryption(nextKey))
	w.store(w.open(ledger.WithEncryption(oldKey)), request("k", ""), "")
	w.wantRefusal(led, request("k", "other"), ledger.ErrConflict)
	w.db.MustExec(`UPDATE chiidem_requests SET expires_at = 'epoch'`)
	w.claim(led, request("k", ""))
}

// Every release must open this value, which another implementation sealed.
func TestWhatWasSealedKeepsOpening(t *testing.T) {
	w := newWorld(t)
	led := w.open(ledger.WithEncryption(oldKey))
	w.store(led, request("k", ""), "")
	w.db.MustExec(`UPDATE chiidem_requests SET header = '\x0172cd6e8422c407fb000102030405060708090a0b0c0d0e0f101112131415161718191a1b603edf401d290967445ed8c5231cfbf3f2921bc5384e86dc29'`)
	if _, got, err := led.Claim(t.Context(), request("k", "")); got == nil || string(got.Header) != "head" || string(got.Body) != "body" {
		t.Fatalf("got %+v, %v", got, err)
	}
}

func TestAKeyOfAnotherSizeIsRefusedWithoutBeingShown(t *testing.T) {
	w := newWorld(t)
	for want, keys := range map[string][][]byte{
		"needs a key": nil, "key 1 of WithEncryption has 0 bytes": {nil, oldKey},
		"key 2 of WithEncryption has 64 bytes": {oldKey, bytes.Repeat([]byte("c0de"), 16)},
	} {
		_, err := ledger.Open(t.Context(), w.db, ledger.WithEncryption(keys...))
		if w.is(err, ledger.ErrInvalid); !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "c0de") {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestACallerMayWipeItsKey(t *testing.T) {
	w := newWorld(t)
	key := bytes.Clone(oldKey)
	option := ledger.WithEncryption(key)
	clear(key)
	w.store(w.open(option), request("k", ""), "first")
	w.wantReplay(w.open(ledger.WithEncryption(oldKey)), request("k", ""), "first")
}
