package chiidem

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/chiidem/idempotency/ledger"
)

// verdict is what becomes of a response.
type verdict int

const (
	byStatus verdict = iota
	keep
	discard
	withhold
)

// save ends a claim whose handler has returned.
func (x *exchange) save(ctx context.Context, claim *ledger.Claim, rec *recorder, r *http.Request) (outcome string, err error) {
	response := x.response(rec, r)
	if response == nil {
		x.release(ctx, claim, nil)
		return "released", nil
	}
	switch err := claim.Save(ctx, *response); {
	case errors.Is(err, ledger.ErrUnavailable):
		return "save_deferred", err
	case err != nil:
		// The new owner's response is the one that counts, and a retry gets it.
		return codeInProgress, err
	}
	return "stored", nil
}

// outagePatience spares a client that has just waited for the database in vain
// from waiting as long again. The release then goes on in the background.
const outagePatience = 250 * time.Millisecond

// release frees the key. cause is the error that the client is to get, if any.
func (x *exchange) release(ctx context.Context, claim *ledger.Claim, cause error) {
	x.mu.Lock()
	outage := x.outage || errors.Is(cause, ledger.ErrUnavailable)
	x.mu.Unlock()
	if ctx = context.WithoutCancel(ctx); outage {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, outagePatience)
		defer cancel()
	}
	claim.Release(ctx)
}

// response returns what to keep of rec, or nil to free the key.
func (x *exchange) response(rec *recorder, r *http.Request) *ledger.Response {
	x.mu.Lock()
	v := x.verdict
	x.mu.Unlock()
	switch {
	case rec.broken, v == discard, rec.status == 0 && v == byStatus:
		return nil
	case rec.status == 0: // it gave up, but had said that it must not run again
		return &ledger.Response{Status: http.StatusGatewayTimeout, Withheld: true}
	case v == byStatus && !rec.hijacked &&
		(!x.stores(rec.status) || invitesRetry(rec.status, rec.sent) || x.route.missed(r, rec.status)):
		return nil
	case v == withhold, x.withheld, rec.hijacked, rec.size > rec.limit, rec.cutShort(r):
		return &ledger.Response{Status: rec.status, Withheld: true}
	}
	return &ledger.Response{Status: rec.status, Header: x.storedHeader(rec).encode(), Body: rec.body}
}

// invitesRetry reports a refusal that would be wrong to replay, since it tells
// the client to come back.
func invitesRetry(status int, header http.Header) bool {
	switch status {
	case http.StatusUnauthorized, http.StatusRequestTimeout, http.StatusTooEarly, http.StatusTooManyRequests:
		return true
	}
	return status >= http.StatusBadRequest && len(header["Retry-After"]) > 0
}
