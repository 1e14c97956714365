package ledger

import (
	"context"
	"database/sql"
	"errors"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/canonical"
	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// find returns the request's record, which it writes as a claim if there is none.
func (c *Claim) find(ctx context.Context, req *Request) (found *foundRequest, err error) {
	l, key := c.ledger, string(c.id[:])
	err = sql.ErrNoRows
	if l.retries.isLong() {
		found, err = requestsFind.Do(ctx, l.pool, key, pg.Text(c.tenant), pg.Bytes(c.id[:]))
	}
	if errors.Is(err, sql.ErrNoRows) {
		found, err = requestsClaim.Do(ctx, l.pool, key,
			pg.Text(c.tenant), pg.Bytes(c.id[:]), pg.UUID(c.owner),
			pg.Bytes(req.Fingerprint.Raw[:]), pg.Bytes(req.Fingerprint.Canonical[:]),
			pg.Text(req.Key), pg.Text(req.Route), pg.Text(req.RequestID), pg.Interval(req.TTL), pg.Interval(l.lease))
	}
	l.retries.note(err == nil && found.owner != c.owner)
	return found, err
}

// foundRequest is shared by the copies of a request in one batch.
type foundRequest struct {
	owner       uuid.UUID
	state       string
	fingerprint canonical.Fingerprint
	response    Response
}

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

// The cheaper half of requestsClaim, for a storm of retries.
var requestsFind = &pg.Statement[*foundRequest]{
	Name: "requests_find", Merged: true, Scan: scanFound,
	SQL: `WITH asked AS (SELECT * FROM unnest($1::text[], $2::bytea[]) AS asked (tenant, id))` + findRequests,
}

// Of simultaneous claims the primary key lets one in. Records that can be seen
// are only read, so a replay writes nothing and waits for no lock. A claim that
// is sent twice finds its own owner.
var requestsClaim = &pg.Statement[*foundRequest]{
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

func scanFound(rows *sql.Rows) (string, *foundRequest, error) {
	var row struct {
		foundRequest
		id      string
		digests sql.RawBytes
		status  sql.NullInt64
	}
	f := &row.foundRequest
	err := rows.Scan(&row.id, &f.owner, &f.state, &row.digests, &row.status, &f.response.Header, &f.response.Body)
	f.response.Status, f.response.Withheld = int(row.status.Int64), f.state == "withheld"
	copy(f.fingerprint.Canonical[:], row.digests[copy(f.fingerprint.Raw[:], row.digests):])
	return row.id, f, err
}

// fetch reads a response that is too large to ride in a batch of claims.
func (c *Claim) fetch(ctx context.Context, owner uuid.UUID) (*Response, error) {
	found, err := requestsFetch.Do(ctx, c.ledger.pool, string(owner[:]), pg.Text(c.tenant), pg.Bytes(c.id[:]), pg.UUID(owner))
	return &found, err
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
