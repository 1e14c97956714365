package ledger

import (
	"bytes"
	"slices"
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
func requestID(tenant, key, scope string) (id [2 * keyHalf]byte) {
	ofKey, ofScope := digest(tenant, key), digest(scope)
	copy(id[:keyHalf], ofKey[:])
	copy(id[keyHalf:], ofScope[:])
	return id
}

const keyHalf = 16

// idRange returns bounds below and at the end of all IDs that start with prefix.
func idRange(prefix []byte) (after, last []byte) {
	return prefix, slices.Concat(prefix, bytes.Repeat([]byte{0xff}, 2*keyHalf-len(prefix)))
}

func keyRange(tenant, key string) (after, last []byte) {
	id := requestID(tenant, key, "")
	return idRange(id[:keyHalf])
}
