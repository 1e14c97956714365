package conventions_test

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/ledgertest"
)

func TestASignedWebhookHasOneEffectAndIsAcknowledgedForGood(t *testing.T) {
	t.Parallel()
	led, db := ledgertest.New(t, ledger.WithLogger(slog.New(slog.DiscardHandler)), ledger.WithTimeout(time.Minute))
	for _, path := range []string{"/hooks/warehouse", "/hooks/billing"} {
		var effects atomic.Int32
		h := webhooks(led, []byte("secret"), func(_ context.Context, _ *sqlx.Tx, body []byte) error {
			if strings.Contains(string(body), "fails") {
				return errors.New("out of order")
			}
			effects.Add(1)
			return nil
		})
		deliver := func(secret, id, note string, age time.Duration) reply {
			body, sent := fmt.Sprintf(`{"id":%q,"note":%q}`, id, note), fmt.Sprint(time.Now().Add(-age).Unix())
			mac := hmac.New(sha256.New, []byte(secret))
			mac.Write([]byte(id + "." + sent + "." + body))
			r, w := httptest.NewRequest(http.MethodPost, path, strings.NewReader(body)), httptest.NewRecorder()
			r.Header.Set("webhook-id", id)
			r.Header.Set("webhook-timestamp", sent)
			r.Header.Set("webhook-signature", "v1,b2xk v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)))
			h.ServeHTTP(w, r)
			return reply{t, w.Code, w.Header(), w.Body.String()}
		}
		deliver("forged", "evt_1", "", 0).is(401)
		deliver("secret", "evt_1", "", time.Hour).is(401)
		deliver("secret", "", "", 0).is(400)
		deliver("secret", "evt_1", "fails", 0).is(500)

		var storm sync.WaitGroup
		for attempt := range 32 {
			storm.Go(func() { deliver("secret", "evt_1", fmt.Sprint(attempt), 0).is(204) })
		}
		storm.Wait()
		deliver("forged", "evt_1", "", 0).is(401)
		deliver("secret", "evt_1", "", 0).is(204).has(replayMark, "true")
		db.MustExec(`UPDATE chiidem_requests SET expires_at = 'epoch'`)
		deliver("secret", "evt_1", "", 0).is(204).has(replayMark, "")
		deliver("secret", "evt_2", "", 0).is(204)
		if n := effects.Load(); n != 2 {
			t.Errorf("%s: two events had %d effects", path, n)
		}
	}
}
