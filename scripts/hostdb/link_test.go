package hostdb_test

import (
	"context"
	"crypto/rand"
	"strings"
	"testing"
	"time"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/ledgertest"
	"github.com/chiidem/idempotency/scripts/internal/faultproxy"
)

// far is a delay that no ledger can take for a busy machine's.
const far = 10 * time.Millisecond

func startProxy(t *testing.T, dsn string) *faultproxy.Proxy {
	t.Helper()
	proxy, err := faultproxy.Start(dsn)
	must(t, err)
	t.Cleanup(proxy.Close)
	return proxy
}

func newProxiedHost(t *testing.T, options ...ledger.Option) (*host, *faultproxy.Proxy) {
	t.Helper()
	dsn := ledgertest.DSN(t)
	proxy := startProxy(t, dsn)
	return newHost(t, dsn, open(t, driverName, proxy.DSN()), options...), proxy
}

// noise is a response that nothing can compress.
func noise(size int) string {
	response := make([]byte, size)
	rand.Read(response)
	return string(response)
}

// start sends a new request and its retry in the background.
func (h *host) start(response string) <-chan error {
	done := make(chan error, 1)
	go func() { done <- h.once(context.Background(), "/plain", newKey(), response) }()
	return done
}

// On Citus it would take too long if it went to every shard.
func TestLargeResponseIsReplayed(t *testing.T) {
	t.Parallel()
	dsn := ledgertest.DSN(t)
	h := newHost(t, dsn, open(t, driverName, dsn))
	h.lockOtherShards(t, dsn)
	for _, route := range []string{"/plain", "/transaction"} {
		must(t, h.once(t.Context(), route, newKey(), noise(3<<20)))
	}
}

func TestLargeSaveOnASlowLinkIsSentOnce(t *testing.T) {
	t.Parallel()
	const size, bytesPerSecond = 8 << 20, 2_800_000
	h, proxy := newProxiedHost(t, ledger.WithTimeout(2*time.Second)) // less than the transfer takes
	h.retries = true
	save := func() (sent int64) {
		key, response, before := newKey(), noise(size), proxy.Sent()
		eventually(t, "the request is answered", func() bool { return h.post(t.Context(), "/plain", key, response).Body.Len() == size })
		eventually(t, "the response is saved", func() bool {
			return h.count(t, `chiidem_requests WHERE status IS NOT NULL AND idempotency_key = '`+key+`'`) == 1
		})
		return proxy.Sent() - before
	}
	usual := save()
	proxy.Throttle(bytesPerSecond)
	before := proxy.Sent()
	save()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	err := h.led.Shutdown(ctx) // waits for any write that the ledger still means to repeat
	if sent := proxy.Sent() - before; sent > usual*3/2 || err != nil {
		t.Errorf("%d bytes were sent, and %d on a fast link; Shutdown: %v", sent, usual, err)
	}
}

func TestLargeSaveHoldsUpNoSmallOne(t *testing.T) {
	t.Parallel()
	h, proxy := newProxiedHost(t, ledger.WithTimeout(10*patience))
	h.crowd(t, 4, "/plain")
	proxy.Throttle(64 << 10) // minutes for the large one
	defer proxy.Throttle(0)
	before := proxy.Sent()
	large := []<-chan error{h.start(noise(4 << 20)), h.start(noise(4 << 20)), h.start(noise(4 << 20))}
	eventually(t, "a large save is on its way", func() bool { return proxy.Sent()-before > 4<<20 })
	small := make(chan error, 1)
	go func() {
		var err error
		for i := 0; i < 20 && err == nil; i++ {
			err = <-h.start("{}")
		}
		small <- err
	}()
	must(t, await(t, "the small saves are done", small))
	h.wantCount(t, 3, `chiidem_requests WHERE status IS NULL`)
	proxy.Throttle(0)
	for _, done := range large {
		must(t, await(t, "the large saves are done", done))
	}
}

func TestRequestWaitsBehindNoBatchWhenTheDatabaseIsFar(t *testing.T) {
	t.Parallel()
	for _, statement := range []string{"requests_claim", "requests_save"} {
		t.Run(statement, func(t *testing.T) {
			t.Parallel()
			h, proxy := newProxiedHost(t, ledger.WithTimeout(10*patience))
			proxy.Delay(far)
			for range 10 { // the ledger learns how far it is
				h.crowd(t, 8, "/plain")
			}
			// A batch whose reply never comes stays in flight.
			drop := proxy.DropCommit(faultproxy.Silence, func(text string) bool { return strings.Contains(text, statement) })
			first := h.start("{}")
			defer func() {
				proxy.Refuse()()
				_ = await(t, "the first request ends", first) // in any way: its connection was cut
			}()
			await(t, "a batch is in flight", drop.Done())
			must(t, await(t, "the second request is answered", h.start("{}")))
		})
	}
}

func await[T any](t *testing.T, what string, done <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-done:
	case <-time.After(patience):
		t.Fatalf("waited in vain until %s", what)
	}
	return value
}
