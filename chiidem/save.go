package chiidem

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/chiidem/idempotency/ledger"
)

// verdict is what becomes of a response.
type verdict uint8

const (
	byStatus verdict = iota
	keep
	discard
	withhold
)

// save ends a claim with response, or frees its key if that is nil.
func (x *exchange) save(ctx context.Context, claim *ledger.Claim, response *ledger.Response) (outcome string, err error) {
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

func (x *exchange) currentVerdict() verdict {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.verdict
}

// response returns what to keep of rec, or nil to free the key.
func (x *exchange) response(rec *recorder, r *http.Request) *ledger.Response {
	v := x.currentVerdict()
	switch {
	case rec.broken:
		return x.remains(rec)
	case v == discard, v != keep && !rec.hijacked && x.frees(rec, r, v == withhold):
		return nil
	case rec.status == 0: // it gave up, but had said that it must not run again
		return &ledger.Response{Status: http.StatusGatewayTimeout, Withheld: true}
	case v == withhold, x.withheld, rec.hijacked, rec.size > rec.limit, rec.cutShort(r):
		return &ledger.Response{Status: rec.status, Withheld: true}
	}
	return &ledger.Response{Status: rec.status, Header: x.storedHeader(rec).encode(), Body: rec.body}
}

// remains is what to keep when the handler did not get to its end: the status of
// a success that only could not be delivered. It calls none of the user's code.
func (x *exchange) remains(rec *recorder) *ledger.Response {
	if rec == nil || rec.undelivered == 0 || x.currentVerdict() == discard {
		return nil
	}
	return &ledger.Response{Status: rec.undelivered, Withheld: true}
}

// frees reports whether a retry is to run. done says that the handler has marked
// the key as done, which holds for a failure too, unless that was rolled back.
func (x *exchange) frees(rec *recorder, r *http.Request, done bool) bool {
	status := rec.meaning()
	switch {
	case invitesRetry(status, rec.sent), x.redirectsToItself(rec, r):
		return true
	case done && !rec.undone:
		return false
	case status == 0, rec.undone && status < http.StatusBadRequest:
		return true
	case status/100 == 4 && rec.ctx.Err() != nil && !errors.Is(context.Cause(rec.ctx), ledger.ErrInProgress):
		return true // it may be refusing only because its time was up
	}
	return !x.stores(status) || x.route.missed(r, status)
}

const statusClientClosedRequest = 499 // nginx's, and Connect's for a canceled call

// invitesRetry reports a refusal that would be wrong to replay: it tells the
// client to come back, or is about something that a retry may change and still
// be the same request, such as a header or the connection.
func invitesRetry(status int, header http.Header) bool {
	switch status {
	case http.StatusRequestTimeout, http.StatusTooEarly, http.StatusTooManyRequests, statusClientClosedRequest,
		http.StatusUnauthorized, http.StatusProxyAuthRequired, http.StatusNetworkAuthenticationRequired,
		http.StatusNotAcceptable, http.StatusUnsupportedMediaType, http.StatusLengthRequired, http.StatusRequestEntityTooLarge,
		http.StatusNotModified, http.StatusPreconditionFailed, http.StatusPreconditionRequired,
		http.StatusRequestedRangeNotSatisfiable, http.StatusExpectationFailed, http.StatusRequestHeaderFieldsTooLarge,
		http.StatusMisdirectedRequest, http.StatusUpgradeRequired, http.StatusHTTPVersionNotSupported, http.StatusPermanentRedirect:
		return true
	}
	return status >= http.StatusBadRequest && len(header["Retry-After"]) > 0
}

// redirectsToItself reports a 307 whose client would come back to this record.
// One that leads elsewhere is stored, since many a handler sends it after acting.
func (x *exchange) redirectsToItself(rec *recorder, r *http.Request) bool {
	if rec.status != http.StatusTemporaryRedirect {
		return false
	}
	to, err := r.URL.Parse(rec.sent.Get("Location"))
	if err != nil {
		return false
	}
	here := to.Host == "" || to.Host == r.Host
	return x.route.serves(to.Path, r) || here && (x.tenantScope || x.alias != "")
}
