package ledger

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// Save ends the claim by keeping response, whose bytes must not change
// afterwards. It returns [ErrInProgress] when another attempt has taken over.
// After [ErrUnavailable] the claim is kept and the save goes on in the background.
func (c *Claim) Save(ctx context.Context, response Response) error {
	ctx, cancel := c.ledger.pool.Hurry(context.WithoutCancel(ctx))
	defer cancel()
	err := c.save(ctx, response)
	if errors.Is(err, ErrUnavailable) {
		c.ledger.persist(max(c.ttl, c.ledger.lease), c.lease, func(ctx context.Context) error { return c.save(ctx, response) })
		return err
	}
	c.lease.stop()
	return err
}

func (c *Claim) save(ctx context.Context, response Response) error {
	_, err := requestsSave.Do(ctx, c.ledger.pool, c.jobKey(), c.saveArgs(&response)...)
	if errors.Is(err, sql.ErrNoRows) {
		return c.lost()
	}
	return unavailable("save", err)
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

// SaveTx is like Save, but as the last step of the [Ledger.Transact] that made
// ctx, which then commits only if the claim is still held. A nil response asks
// for that alone. Unless a response was committed, Release must follow.
func (c *Claim) SaveTx(ctx context.Context, response *Response) error {
	joined := c.ledger.txnOf(ctx)
	if joined == nil || !joined.ours {
		return invalid("SaveTx needs the context that Transact gives")
	}
	if !joined.awaitTurn() {
		joined.expect(errNoTurn, nil)
		return errNoTurn
	}
	defer joined.endTurn()
	owner, err := requestsSaveInTx.In(joined.Tx, "", c.saveArgs(response)...)
	switch {
	case errors.Is(err, sql.ErrNoRows), err == nil && owner != c.owner:
		err = c.lost()
	case err != nil:
		err = inTx("save", err)
	}
	joined.expect(err, func(ctx context.Context) error {
		_, err := c.fetch(ctx, c.owner)
		return err
	})
	joined.onEnd(func(committed bool) {
		if committed {
			c.lease.stop()
		}
	})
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

func (c *Claim) saveArgs(r *Response) []pg.Value {
	var status, header, body pg.Value
	if r != nil {
		status = pg.Int(int64(r.Status))
	}
	if r != nil && !r.Withheld {
		header, body = pg.Bytes(r.Header), pg.Bytes(r.Body)
		if r.Body == nil {
			body = pg.Bytes([]byte{})
		}
	}
	return []pg.Value{pg.Text(c.tenant), pg.Bytes(c.id[:]), pg.UUID(c.owner), status, header, body, pg.Interval(min(c.ttl, time.Minute))}
}

func (c *Claim) lost() error {
	c.lease.lose()
	return errClaimLost
}

// jobKey sorts by record, so that all instances lock rows in one order.
func (c *Claim) jobKey() string { return string(c.id[:]) + string(c.owner[:]) }

func scanKey(rows *sql.Rows) (key string, _ struct{}, err error) {
	err = rows.Scan(&key)
	return key, struct{}{}, err
}
