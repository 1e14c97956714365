package store

import (
	"context"
	"database/sql"
	"strings"
	"time"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// RequestRow describes a request to an operator or a sweep.
type RequestRow struct {
	Claim
	Route, RequestID     string
	Live, Replayable     bool
	Status, BodyBytes    int
	CreatedAt, ExpiresAt time.Time
	Expired              bool
	SealStart            []byte // the first bytes of a sealed response
}

// ExpiredRequests lists the requests that expired at from or later, oldest first.
// They are chosen apart from deleting them, because Citus has no SKIP LOCKED
// across tenants.
func (s Store) ExpiredRequests(ctx context.Context, from time.Time, limit int) ([]RequestRow, error) {
	return pg.Read(ctx, s.on, pg.Quick, `
		SELECT tenant, id, expires_at FROM chiidem_requests
		WHERE expires_at >= $1::timestamptz AND expires_at <= statement_timestamp() ORDER BY expires_at LIMIT $2::bigint`,
		func(rows *sql.Rows) (r RequestRow, err error) {
			var id []byte
			err = rows.Scan(&r.Tenant, &id, &r.ExpiresAt)
			copy(r.ID[:], id)
			return r, err
		}, pg.Time(from), pg.Int(int64(limit)))
}

// Requests lists a tenant's requests with IDs above after and up to last, by ID.
func (s Store) Requests(ctx context.Context, tenant string, after, last []byte, limit int) ([]RequestRow, error) {
	return pg.Read(ctx, s.on, pg.Quick, strings.ReplaceAll(`
		SELECT id, route, request_id, `+claimIsLive+`, `+storedBody+` IS NOT NULL, coalesce(status, 0),
			coalesce(length(`+storedBody+`), 0), created_at, expires_at, expires_at <= statement_timestamp(),
			CASE WHEN `+isSealed+` THEN substr(header, 1, 16) END
		FROM chiidem_requests r WHERE tenant = @tenant AND id > $2::bytea AND id <= $3::bytea ORDER BY id LIMIT $4::bigint`, "@tenant", "$1::text"),
		func(rows *sql.Rows) (r RequestRow, err error) {
			var id []byte
			err = rows.Scan(&id, &r.Route, &r.RequestID, &r.Live, &r.Replayable, &r.Status, &r.BodyBytes,
				&r.CreatedAt, &r.ExpiresAt, &r.Expired, &r.SealStart)
			r.Tenant = tenant
			copy(r.ID[:], id)
			return r, err
		}, pg.Text(tenant), pg.Bytes(after), pg.Bytes(last), pg.Int(int64(limit)))
}

// DeleteRule says which requests may go. A live claim never does.
type DeleteRule string

// The rules.
const (
	IfExpired DeleteRule = "expired"
	IfLapsed  DeleteRule = "lapsed"
	IfDone    DeleteRule = "done"
	IfIdle    DeleteRule = "idle"
)

// DeleteRequest starts deleting c's row, whoever owns it, and returns how to
// wait for that. Deletions that are started together share a commit.
func DeleteRequest(pool *pg.Pool, c *Claim, rule DeleteRule) (wait func(context.Context) (struct{}, error)) {
	return requestsDelete.Start(pool, string(c.ID[:])+string(rule), pg.Text(c.Tenant), pg.Bytes(c.ID[:]), pg.Text(string(rule))).Wait
}

// The rule is tested on the row as it is now, so a key that was claimed again
// since it was chosen stays.
var requestsDelete = &pg.Statement[struct{}]{
	Name: "requests_delete", Params: "tenant text, id bytea, rule text", Impatient: true,
	SQL: `
	DELETE FROM chiidem_requests r {USING jobs}
	WHERE r.tenant = @tenant AND r.id = @id AND NOT ` + claimIsLive + `
		AND (@rule <> 'expired' OR r.expires_at <= statement_timestamp())
		AND (@rule <> 'lapsed' OR r.status IS NULL)
		AND (@rule <> 'done' OR r.status IS NOT NULL)
	RETURNING r.id || @rule::bytea`,
	Scan: scanKey,
}
