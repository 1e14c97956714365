package ledger

import (
	"time"

	"github.com/chiidem/idempotency/canonical"
)

// Request is a keyed request, as a transport describes it to [Ledger.Claim].
type Request struct {
	// Tenant, Key and Scope together name the record.
	Tenant, Key, Scope string
	// Route and RequestID describe it to an operator.
	Route, RequestID string
	// Fingerprint must match the first request's, unless AnyFingerprint is set.
	Fingerprint    canonical.Fingerprint
	AnyFingerprint bool
	// TTL is how long the record is kept, from its first use. A response is
	// kept for at least a minute after its save, or for TTL if that is shorter.
	TTL time.Duration
	// Hold refuses to take over from a dead owner.
	Hold bool
}

// Response is what is kept of a request's answer.
type Response struct {
	Status int
	// Header is in the transport's own encoding.
	Header, Body []byte
	// Withheld keeps only the status: the request is done, but has no replay.
	Withheld bool
}

func (r *Request) check() error {
	if r.TTL <= 0 {
		return invalid("TTL must be positive, not %v", r.TTL)
	}
	return checkKey(r.Tenant, r.Key)
}

// requestID names a record. The key's half comes first, so that the records of
// one key in all its scopes are neighbours in the primary key.
type requestID [32]byte

const keyHalf = 16

func newRequestID(tenant, key, scope string) (id requestID) {
	ofKey, ofScope := digest(tenant, key), digest(scope)
	copy(id[:keyHalf], ofKey[:])
	copy(id[keyHalf:], ofScope[:])
	return id
}

// keyRange returns the least and the greatest ID that key can have.
func keyRange(tenant, key string) (first, last []byte) {
	id := newRequestID(tenant, key, "")
	return id[:keyHalf], append(id[:keyHalf:keyHalf], lastID[keyHalf:]...)
}

var lastID = func() (id requestID) {
	for i := range id {
		id[i] = 0xff
	}
	return id
}()

// claimIsLive is true of a request r whose owner holds a lease.
const claimIsLive = `(r.status IS NULL AND (r.lease_until > statement_timestamp() OR EXISTS (
	SELECT FROM chiidem_leases l
	WHERE l.tenant = r.tenant AND l.owner = r.owner AND l.lease_until > statement_timestamp())))`
