package ledger

import (
	"cmp"
	"context"
	"database/sql"
	"encoding/base64"
	"fmt"
	"hash/crc32"
	"strings"
	"time"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// UnknownsQuery chooses a page of actions whose outcome is unknown.
type UnknownsQuery struct {
	// Either Tenant or AllTenants is required.
	Tenant     string
	AllTenants bool
	// Limit is the size of a page, 1 to 1000. Zero means 20.
	Limit int
	// Cursor is the NextCursor of the page before.
	Cursor string
}

// UnknownsPage is part of a list of actions whose outcome is unknown.
type UnknownsPage struct {
	Actions []ActionRecord
	// NextCursor is empty on the last page.
	NextCursor string
}

const maxUnknowns = 1000

// isUnknown needs no write to be true, so a dead owner shows up by itself.
const isUnknown = `(receipt_id IS NULL AND (lease_until IS NULL OR lease_until <= statement_timestamp()))`

// ListUnknowns lists the actions whose outcome is still unknown, those of dead
// owners included, by tenant and key.
func (l *Ledger) ListUnknowns(ctx context.Context, q UnknownsQuery) (UnknownsPage, error) {
	limit := cmp.Or(q.Limit, defaultLimit)
	tenant, key, err := parseUnknownsCursor(q.Cursor)
	where := fmt.Sprintf("(tenant, idempotency_key) > (%s, %s)", pg.Text(tenant), pg.Text(key))
	switch {
	case limit < 1 || limit > maxUnknowns:
		err = invalid("limit must be from 1 to %d, not %d", maxUnknowns, limit)
	case q.AllTenants && q.Tenant != "":
		err = invalid("Tenant cannot go with AllTenants")
	case !q.AllTenants:
		err = cmp.Or(err, checkTenant(q.Tenant))
		where = fmt.Sprintf("tenant = %s AND idempotency_key > %s", pg.Text(q.Tenant), pg.Text(key))
	}
	if err != nil {
		return UnknownsPage{}, err
	}
	found, err := l.actions(ctx, fmt.Sprintf("%s AND %s ORDER BY 1, 2 LIMIT %d", isUnknown, where, limit+1))
	if len(found) <= limit {
		return UnknownsPage{Actions: found}, err
	}
	return UnknownsPage{Actions: found[:limit], NextCursor: unknownsCursor(found[limit-1].Tenant, found[limit-1].Key)}, nil
}

// Unknowns is like [Ledger.ListUnknowns], but loads all of a tenant's at once.
func (l *Ledger) Unknowns(ctx context.Context, tenant string) ([]ActionRecord, error) {
	return l.everyUnknown(ctx, UnknownsQuery{Tenant: tenant})
}

// AllUnknowns is like [Ledger.Unknowns], for every tenant.
func (l *Ledger) AllUnknowns(ctx context.Context) ([]ActionRecord, error) {
	return l.everyUnknown(ctx, UnknownsQuery{AllTenants: true})
}

func (l *Ledger) everyUnknown(ctx context.Context, q UnknownsQuery) (all []ActionRecord, err error) {
	for q.Limit = maxUnknowns; ; {
		page, err := l.ListUnknowns(ctx, q)
		if err != nil {
			return nil, err
		}
		if all, q.Cursor = append(all, page.Actions...), page.NextCursor; q.Cursor == "" {
			return all, nil
		}
	}
}

func unknownsCursor(tenant, key string) string {
	raw := []byte(tenant + "\x00" + key + "\x00")
	return base64.RawURLEncoding.EncodeToString(fmt.Appendf(raw, "%x", crc32.ChecksumIEEE(raw)))
}

func parseUnknownsCursor(s string) (tenant, key string, err error) {
	raw, _ := base64.RawURLEncoding.DecodeString(s) // what is damaged fails the test below
	tenant, key, _ = strings.Cut(string(raw), "\x00")
	key, _, _ = strings.Cut(key, "\x00")
	if s != "" && (unknownsCursor(tenant, key) != s || checkKey(tenant, key) != nil) {
		return "", "", invalid("cursor is not the next_cursor of a page")
	}
	return tenant, key, nil
}

// sweepCalls gives dead owners' Calls their UNKNOWN receipts, and reports how
// many outcomes are unknown.
func (l *Ledger) sweepCalls(ctx context.Context) error {
	for more := true; more; {
		freed, err := l.reap(ctx, "receipt_id IS NULL")
		if err != nil {
			return err
		}
		more = freed > 0
	}
	gauge, err := read(ctx, l, pg.Slow, "count unknown outcomes", `
		SELECT count(*), coalesce(min(started_at), statement_timestamp()), statement_timestamp() FROM chiidem_actions WHERE `+isUnknown,
		func(rows *sql.Rows) (e Event, err error) {
			var oldest, now time.Time
			err = rows.Scan(&e.Count, &oldest, &now)
			e.Kind, e.Outcome, e.Duration = EventUnknowns, "open", now.Sub(oldest)
			return e, err
		})
	if err == nil {
		l.Report(ctx, gauge[0])
	}
	return err
}
