package store

import (
	"context"
	"database/sql"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// SaveResponse completes c's row, and keeps it for at least keep.
func (s Store) SaveResponse(ctx context.Context, c *Claim, r *Response, keep time.Duration) error {
	return s.do(ctx, requestsSave, c.key(), c.saveArgs(r, keep)...)
}

const saveParams = claimParams + ", status integer, header blob, body blob, keep interval"

// The owner check keeps a stale owner's response out.
var requestsSave = &pg.Statement[struct{}]{
	Name: "requests_save", Params: saveParams, Scan: scanKey,
	SQL: `
	UPDATE chiidem_requests r SET status = @status, header = @header, body = @body,
		expires_at = greatest(r.expires_at, ` + fromNow("@keep") + `)
	{FROM jobs} WHERE r.tenant = @tenant AND r.id = @id AND r.owner = @owner
	RETURNING r.id || uuid_send(r.owner)`,
}

// SaveResponseInTx is SaveResponse for a user's transaction, which must not
// commit after an error. Without a response it only locks the row.
func (s Store) SaveResponseInTx(ctx context.Context, c *Claim, r *Response, keep time.Duration) error {
	if tx, ok := s.on.(*pg.Tx); ok && r != nil {
		if err := tx.CompressFast(len(r.Body)); err != nil {
			return err
		}
	}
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
	Name: "requests_save_in_tx", Params: saveParams,
	SQL: `
	INSERT INTO chiidem_requests AS r (tenant, id, status, header, body, owner, raw_digest, canonical_digest,
		idempotency_key, route, request_id, created_at, expires_at, lease_until)
	VALUES (@tenant, @id, @status, @header, @body, '00000000000000000000000000000000', '', '',
		'', '', '', 'epoch', statement_timestamp() + @keep, 'epoch')
	ON CONFLICT (tenant, id) DO UPDATE SET status = excluded.status, header = excluded.header, body = excluded.body,
		expires_at = greatest(r.expires_at, excluded.expires_at)
	WHERE r.owner = @owner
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
	switch {
	case r == nil || r.Withheld:
	case r.Sealed:
		header = pg.Bytes(r.Body)
	default:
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
	Name: "requests_release", Params: claimParams,
	SQL: `
	DELETE FROM chiidem_requests r {USING jobs}
	WHERE r.tenant = @tenant AND r.id = @id AND r.owner = @owner AND r.status IS NULL
	RETURNING r.id || uuid_send(r.owner)`,
	Scan: scanKey,
}

// DisownClaim leaves c's row lapsed, under the token nobody.
func (s Store) DisownClaim(ctx context.Context, c *Claim, nobody uuid.UUID) error {
	return s.do(ctx, requestsDisown, c.key(), c.args(pg.UUID(nobody))...)
}

// The new token keeps a renewal that is on its way from reviving the claim.
var requestsDisown = &pg.Statement[struct{}]{
	Name: "requests_disown", Params: claimParams + ", nobody uuid",
	SQL: `
	UPDATE chiidem_requests SET owner = @nobody, lease_until = created_at
	WHERE tenant = @tenant AND id = @id AND owner = @owner AND status IS NULL
	RETURNING id`,
	Scan: scanKey,
}
