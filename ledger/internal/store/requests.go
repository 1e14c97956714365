package store

import (
	"context"
	"database/sql"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/canonical"
	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// Claim names a row of chiidem_requests, and the owner that it must have.
type Claim struct {
	Tenant string
	ID     [32]byte
	Owner  uuid.UUID
}

func (c *Claim) args(more ...pg.Value) []pg.Value {
	return append([]pg.Value{pg.Text(c.Tenant), pg.Bytes(c.ID[:]), pg.UUID(c.Owner)}, more...)
}

// key sorts by record, so that all instances lock rows in one order.
func (c *Claim) key() string { return string(c.ID[:]) + string(c.Owner[:]) }

// NewRequest is what a claim records.
type NewRequest struct {
	Key, Route, RequestID string
	Fingerprint           canonical.Fingerprint
	TTL, Lease            time.Duration
}

// Request is a row as it was found. The copies of a request in one batch share it.
type Request struct {
	Owner       uuid.UUID
	State       RequestState
	Fingerprint canonical.Fingerprint
	Response    Response
}

// RequestState is where a request stands.
type RequestState string

// The states of a request.
const (
	Claimed  RequestState = "claimed" // by this very statement
	Running  RequestState = "running"
	Lapsed   RequestState = "lapsed" // its lease ran out
	Expired  RequestState = "expired"
	Done     RequestState = "done"
	Withheld RequestState = "withheld" // done, with only its status
	Large    RequestState = "large"    // done, with a body that needs FetchResponse
)

// Response is a request's answer. Its Status is zero until there is one.
type Response struct {
	Status       int
	Header, Body []byte
	Withheld     bool
}

// claimIsLive is true of a request r whose owner holds a lease.
const claimIsLive = `(r.status IS NULL AND (r.lease_until > statement_timestamp() OR EXISTS (
	SELECT FROM chiidem_leases l
	WHERE l.tenant = r.tenant AND l.owner = r.owner AND l.lease_until > statement_timestamp())))`

const findRequests = `
	SELECT r.id, r.owner,
		CASE WHEN ` + claimIsLive + ` THEN 'running'
			WHEN r.expires_at <= statement_timestamp() THEN 'expired'
			WHEN r.status IS NULL THEN 'lapsed'
			WHEN r.body IS NULL THEN 'withheld'
			WHEN length(r.body) > 65536 THEN 'large'
			ELSE 'done' END,
		r.raw_digest || r.canonical_digest, r.status, r.header,
		CASE WHEN length(r.body) <= 65536 THEN r.body END
	FROM asked JOIN chiidem_requests r ON r.tenant = asked.tenant AND r.id = asked.id`

// FindRequest reads c's row, whoever owns it.
func (s Store) FindRequest(ctx context.Context, c *Claim) (*Request, error) {
	return requestsFind.Do(ctx, s.on, string(c.ID[:]), c.args()[:2]...)
}

// The cheaper half of requestsClaim, for a storm of retries.
var requestsFind = &pg.Statement[*Request]{
	Name: "requests_find", Merged: true, Scan: scanFound,
	SQL: `WITH asked AS (SELECT * FROM unnest($1::text[], $2::bytea[]) AS asked (tenant, id))` + findRequests,
}

// ClaimRequest is like FindRequest, but writes the row if there is none.
func (s Store) ClaimRequest(ctx context.Context, c *Claim, r *NewRequest) (*Request, error) {
	return requestsClaim.Do(ctx, s.on, string(c.ID[:]), c.args(pg.Bytes(r.Fingerprint.Raw[:]), pg.Bytes(r.Fingerprint.Canonical[:]),
		pg.Text(r.Key), pg.Text(r.Route), pg.Text(r.RequestID), pg.Interval(r.TTL), pg.Interval(r.Lease))...)
}

// Of simultaneous claims the primary key lets one in. Records that can be seen
// are only read, so a replay writes nothing and waits for no lock. A claim that
// is sent twice finds its own owner.
var requestsClaim = &pg.Statement[*Request]{
	Name: "requests_claim", Merged: true, Scan: scanFound,
	SQL: `
	WITH asked AS (
		SELECT * FROM unnest($1::text[], $2::bytea[], $3::uuid[], $4::bytea[], $5::bytea[],
			$6::text[], $7::text[], $8::text[], $9::interval[], $10::interval[])
		AS asked (tenant, id, owner, raw_digest, canonical_digest, idempotency_key, route, request_id, ttl, lease)
	), found AS (` + findRequests + `
	), claimed AS (
		INSERT INTO chiidem_requests (tenant, id, owner, raw_digest, canonical_digest,
			idempotency_key, route, request_id, created_at, expires_at, lease_until)
		SELECT tenant, id, owner, raw_digest, canonical_digest, idempotency_key, route, request_id,
			statement_timestamp(), statement_timestamp() + ttl, statement_timestamp() + lease
		FROM asked WHERE id NOT IN (SELECT id FROM found)
		ON CONFLICT DO NOTHING
		RETURNING id, owner
	)
	SELECT * FROM found
	UNION ALL SELECT id, owner, 'claimed', NULL, NULL, NULL, NULL FROM claimed`,
}

func scanFound(rows *sql.Rows) (id string, r *Request, err error) {
	var digests sql.RawBytes
	var status sql.NullInt64
	r = new(Request)
	err = rows.Scan(&id, &r.Owner, &r.State, &digests, &status, &r.Response.Header, &r.Response.Body)
	r.Response.Status, r.Response.Withheld = int(status.Int64), r.State == Withheld
	copy(r.Fingerprint.Canonical[:], digests[copy(r.Fingerprint.Raw[:], digests):])
	return id, r, err
}

// FetchResponse reads the response that c's owner saved.
func (s Store) FetchResponse(ctx context.Context, c *Claim) (Response, error) {
	return requestsFetch.Do(ctx, s.on, string(c.Owner[:]), c.args()...)
}

var requestsFetch = &pg.Statement[Response]{
	Name: "requests_fetch", MaxBatch: 4,
	SQL: `
	SELECT owner, status, header, body FROM chiidem_requests
	WHERE tenant = $1::text AND id = $2::bytea AND owner = $3::uuid AND status IS NOT NULL`,
	Scan: func(rows *sql.Rows) (key string, r Response, err error) {
		var owner uuid.UUID
		err = rows.Scan(&owner, &r.Status, &r.Header, &r.Body)
		return string(owner[:]), r, err
	},
}

// TakeOver gives c the claim of from, whose lease has run out.
func (s Store) TakeOver(ctx context.Context, c *Claim, from uuid.UUID, r *NewRequest) error {
	return s.do(ctx, requestsTakeOver, string(c.Owner[:]), c.args(pg.UUID(from), pg.Text(r.RequestID), pg.Interval(r.Lease))...)
}

// Of simultaneous takeovers one finds the dead owner; one that is sent twice
// finds itself.
var requestsTakeOver = &pg.Statement[struct{}]{
	Name: "requests_take_over", Impatient: true,
	SQL: `
	UPDATE chiidem_requests r
	SET owner = $3::uuid, request_id = $5::text, lease_until = statement_timestamp() + $6::interval
	WHERE tenant = $1::text AND id = $2::bytea AND status IS NULL
		AND (owner = $3::uuid OR owner = $4::uuid AND NOT ` + claimIsLive + `)
	RETURNING owner`,
	Scan: scanOwner,
}

// SaveResponse completes c's row, and keeps it for at least keep.
func (s Store) SaveResponse(ctx context.Context, c *Claim, r *Response, keep time.Duration) error {
	return s.do(ctx, requestsSave, c.key(), c.saveArgs(r, keep)...)
}

// The owner check keeps a stale owner's response out.
var requestsSave = &pg.Statement[struct{}]{
	Name: "requests_save", Merged: true,
	SQL: `
	WITH saved AS MATERIALIZED (
		SELECT *, statement_timestamp() + keep AS expires_at
		FROM unnest($1::text[], $2::bytea[], $3::uuid[], $4::integer[], $5::bytea[], $6::bytea[], $7::interval[])
			AS asked (tenant, id, owner, status, header, body, keep)
	)
	UPDATE chiidem_requests r SET status = saved.status, header = saved.header, body = saved.body,
		expires_at = greatest(r.expires_at, saved.expires_at)
	FROM saved
	WHERE r.tenant = saved.tenant AND r.id = saved.id AND r.owner = saved.owner
	RETURNING r.id || uuid_send(r.owner)`,
	Scan: scanKey,
}

// SaveResponseInTx is SaveResponse for a user's transaction, which must not
// commit after an error. Without a response it only locks the row.
func (s Store) SaveResponseInTx(ctx context.Context, c *Claim, r *Response, keep time.Duration) error {
	owner, err := requestsSaveInTx.Do(ctx, s.on, "", c.saveArgs(r, keep)...)
	if err == nil && owner != c.Owner {
		return sql.ErrNoRows
	}
	return err
}

// An UPDATE in the form of an INSERT: that takes no predicate lock, so it adds
// no serialization failures to the user's transaction. Should the record be
// gone, the placeholder's owner gives that away and is rolled back.
var requestsSaveInTx = &pg.Statement[uuid.UUID]{
	Name: "requests_save_in_tx",
	SQL: `
	INSERT INTO chiidem_requests AS r (tenant, id, status, header, body, owner, raw_digest, canonical_digest,
		idempotency_key, route, request_id, created_at, expires_at, lease_until)
	VALUES ($1::text, $2::bytea, $4::integer, $5::bytea, $6::bytea, '00000000000000000000000000000000', '', '',
		'', '', '', 'epoch', statement_timestamp() + $7::interval, 'epoch')
	ON CONFLICT (tenant, id) DO UPDATE SET status = excluded.status, header = excluded.header, body = excluded.body,
		expires_at = greatest(r.expires_at, excluded.expires_at)
	WHERE r.owner = $3::uuid
	RETURNING owner`,
	Scan: func(rows *sql.Rows) (_ string, owner uuid.UUID, err error) {
		err = rows.Scan(&owner)
		return "", owner, err
	},
}

func (c *Claim) saveArgs(r *Response, keep time.Duration) []pg.Value {
	var status, header, body pg.Value
	if r != nil {
		status = pg.Int(int64(r.Status))
	}
	if r != nil && !r.Withheld {
		if header, body = pg.Bytes(r.Header), pg.Bytes(r.Body); r.Body == nil {
			body = pg.Bytes([]byte{})
		}
	}
	return c.args(status, header, body, pg.Interval(keep))
}

// ReleaseClaim deletes c's row, unless it has a response.
func (s Store) ReleaseClaim(ctx context.Context, c *Claim) error {
	return s.do(ctx, requestsRelease, c.key(), c.args()...)
}

// A stale owner deletes nothing, and nor does one whose commit did go through.
var requestsRelease = &pg.Statement[struct{}]{
	Name: "requests_release", Merged: true,
	SQL: `
	DELETE FROM chiidem_requests r
	USING unnest($1::text[], $2::bytea[], $3::uuid[]) AS held (tenant, id, owner)
	WHERE r.tenant = held.tenant AND r.id = held.id AND r.owner = held.owner AND r.status IS NULL
	RETURNING r.id || uuid_send(r.owner)`,
	Scan: scanKey,
}

// DisownClaim leaves c's row lapsed, under the token nobody.
func (s Store) DisownClaim(ctx context.Context, c *Claim, nobody uuid.UUID) error {
	return s.do(ctx, requestsDisown, c.key(), c.args(pg.UUID(nobody))...)
}

// The new token keeps a renewal that is on its way from reviving the claim.
var requestsDisown = &pg.Statement[struct{}]{
	Name: "requests_disown",
	SQL: `
	UPDATE chiidem_requests SET owner = $4::uuid, lease_until = created_at
	WHERE tenant = $1::text AND id = $2::bytea AND owner = $3::uuid AND status IS NULL
	RETURNING id || uuid_send($3::uuid)`,
	Scan: scanKey,
}
