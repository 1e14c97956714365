package chiidem_test

import (
	"errors"
	"net/http"
	"strings"
	"testing"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

func TestASealedResponseIsReplayedOrRefusedButNeverRunAgain(t *testing.T) {
	w := newWorld(t, ledger.WithEncryption(make([]byte, 32)))
	keyless := w.open(2)
	for name, option := range map[string]chiidem.Option{
		"failing open": chiidem.WithFailOpen(), "in a transaction": chiidem.WithTransaction(), "waiting": chiidem.WithWait(patience),
	} {
		w.run(name, func(w *world) {
			handler := func(rw http.ResponseWriter, r *http.Request) {
				rw.Header().Set("Location", "/orders/7")
				w.create(rw, r)
			}
			s := w.orders(handler, option)
			s.order().fresh(201, "run 1")
			w.wantRows(1, "chiidem_requests", "body IS NULL", "position('/orders/7' IN header) = 0", "position('run 1' IN header) = 0")

			w.serve(router(handler, keyless.middleware(option))).order().refused(500, "internal_error", "has already run")
			s.order().replayed(201, "run 1").has("Location", "/orders/7")

			w.db.MustExec(`UPDATE chiidem_requests SET header = header || '\x00'::bytea WHERE ` + w.mine())
			s.order().refused(500, "internal_error", "has already run")
			same(w, "the event has the cause", errors.Is(w.event(ledger.EventRequest, "internal_error").Err, ledger.ErrSealed), true)
			w.wantRuns(1)
		})
	}
	w.until("the log names the missing key", func() bool { return strings.Contains(keyless.logText(), "needs the key 66687aadf862bd77") })
}
