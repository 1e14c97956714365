package store

import (
	"context"
	"database/sql"
	"slices"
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

const claimParams = "tenant text, id bytea, owner uuid"

func (c *Claim) args(more ...pg.Value) []pg.Value {
	return slices.Concat([]pg.Value{pg.Text(c.Tenant), pg.Bytes(c.ID[:]), pg.UUID(c.Owner)}, more)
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
	size        int // of the body
}

// RequestState is where a request stands.
type RequestState string

// The states of a request.
const (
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
	// Sealed says that Body is the header and the body, encrypted.
	Sealed bool
}

// A sealed response lies in the header column, beside a null body. A release that
// cannot open it takes that for a withheld one, which it neither replays nor runs.
const (
	isSealed     = `(r.body IS NULL AND r.header IS NOT NULL)`
	storedHeader = `CASE WHEN r.body IS NOT NULL THEN r.header END`
	storedBody   = `coalesce(r.body, r.header)`
)

// claimIsLive is true of a request r whose owner holds a lease. With r.tenant in
// place of @tenant, Citus would ask every shard.
const claimIsLive = `(r.status IS NULL AND (r.lease_until > statement_timestamp() OR EXISTS (
	SELECT FROM chiidem_leases l
	WHERE l.tenant = @tenant AND l.owner = r.owner AND l.lease_until > statement_timestamp())))`

// ClaimRequest writes c's row unless there is one, and returns the owner that it
// wrote: c's, or that of a copy of the request in the same batch.
func (s Store) ClaimRequest(ctx context.Context, c *Claim, r *NewRequest) (owner uuid.UUID, err error) {
	return requestsClaim.Do(ctx, s.on, string(c.ID[:]), c.args(pg.Bytes(r.Fingerprint.Raw[:]), pg.Bytes(r.Fingerprint.Canonical[:]),
		pg.Text(r.Key), pg.Text(r.Route), pg.Text(r.RequestID), pg.Interval(r.TTL), pg.Interval(r.Lease))...)
}

const (
	insertRequest = `
	INSERT INTO chiidem_requests (tenant, id, owner, raw_digest, canonical_digest,
		idempotency_key, route, request_id, created_at, expires_at, lease_until)`
	requestValues = `@tenant, @id, @owner, @raw, @canonical, @key, @route, @request_id,
		statement_timestamp(), statement_timestamp() + @ttl, statement_timestamp() + @lease`
)

// Of simultaneous claims the primary key lets one in. A record that can be seen is
// passed over, so that a retry does not wait for a save that has yet to commit.
// On Citus it does wait, since a SELECT would take every row through the coordinator.
var requestsClaim = &pg.Statement[uuid.UUID]{
	Name:   "requests_claim",
	Params: claimParams + ", raw bytea, canonical bytea, key text, route text, request_id text, ttl interval, lease interval",
	SQL: insertRequest + `
	SELECT ` + requestValues + ` {FROM jobs}
	WHERE NOT EXISTS (SELECT FROM chiidem_requests r WHERE r.tenant = @tenant AND r.id = @id)
	ON CONFLICT DO NOTHING RETURNING id, owner`,
	OnCitus: insertRequest + ` VALUES {(` + requestValues + `)} ON CONFLICT DO NOTHING RETURNING id, owner`,
	Scan: func(rows *sql.Rows) (id string, owner uuid.UUID, err error) {
		err = rows.Scan(&id, &owner)
		return id, owner, err
	},
}

// FindRequest reads c's row, whoever owns it.
func (s Store) FindRequest(ctx context.Context, c *Claim) (*Request, error) {
	return requestsFind.Do(ctx, s.on, string(c.ID[:]), c.args()...)
}

// A replay writes nothing and waits for no lock.
var requestsFind = &pg.Statement[*Request]{
	Name: "requests_find", Params: claimParams,
	SQL: `
	SELECT r.id, r.owner,
		CASE WHEN ` + claimIsLive + ` THEN 'running'
			WHEN r.expires_at <= statement_timestamp() THEN 'expired'
			WHEN r.status IS NULL THEN 'lapsed'
			WHEN ` + storedBody + ` IS NULL THEN 'withheld'
			WHEN length(` + storedBody + `) > 65536 THEN 'large'
			ELSE 'done' END,
		r.raw_digest || r.canonical_digest, coalesce(r.status, 0)::integer, ` + isSealed + `, ` + storedHeader + `,
		CASE WHEN length(` + storedBody + `) <= 65536 THEN ` + storedBody + ` END, coalesce(length(` + storedBody + `), 0)
	FROM chiidem_requests r {, jobs} WHERE r.tenant = @tenant AND r.id = @id`,
	Scan: func(rows *sql.Rows) (id string, r *Request, err error) {
		var digests sql.RawBytes
		r = new(Request)
		err = rows.Scan(&id, &r.Owner, &r.State, &digests, &r.Response.Status, &r.Response.Sealed, &r.Response.Header, &r.Response.Body, &r.size)
		r.Response.Withheld = r.State == Withheld
		copy(r.Fingerprint.Canonical[:], digests[copy(r.Fingerprint.Raw[:], digests):])
		return id, r, err
	},
}

// FetchResponse reads the response of c's row as it was found.
func (s Store) FetchResponse(ctx context.Context, c *Claim, found *Request) (Response, error) {
	saved := Claim{Tenant: c.Tenant, ID: c.ID, Owner: found.Owner}
	return requestsFetch.Do(ctx, s.on, string(saved.Owner[:]), saved.args(pg.Expect(found.size))...)
}

var requestsFetch = &pg.Statement[Response]{
	Name: "requests_fetch", Params: claimParams,
	SQL: `
	SELECT r.owner, r.status::integer, ` + isSealed + `, ` + storedHeader + `, ` + storedBody + ` FROM chiidem_requests r {, jobs}
	WHERE r.tenant = @tenant AND r.id = @id AND r.owner = @owner AND r.status IS NOT NULL`,
	Scan: func(rows *sql.Rows) (key string, r Response, err error) {
		var owner uuid.UUID
		err = rows.Scan(&owner, &r.Status, &r.Sealed, &r.Header, &r.Body)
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
	Name: "requests_take_over", Impatient: true, Scan: scanOwner,
	Params: claimParams + ", dead uuid, request_id text, lease interval",
	SQL: `
	UPDATE chiidem_requests r
	SET owner = @owner, request_id = @request_id, lease_until = statement_timestamp() + @lease
	WHERE r.tenant = @tenant AND r.id = @id AND r.status IS NULL
		AND (r.owner = @owner OR r.owner = @dead AND NOT ` + claimIsLive + `)
	RETURNING r.owner`,
}
