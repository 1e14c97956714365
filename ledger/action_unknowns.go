package ledger

import (
	"cmp"
	"context"
	"encoding/base64"
	"fmt"
	"hash/crc32"
	"strings"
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

// ListUnknowns lists the actions whose outcome is still unknown, those of dead
// owners included, by tenant and key.
func (l *Ledger) ListUnknowns(ctx context.Context, q UnknownsQuery) (UnknownsPage, error) {
	limit := cmp.Or(q.Limit, defaultLimit)
	tenant, key, err := pageStart(q.Tenant, q.AllTenants, limit, q.Cursor)
	if err != nil {
		return UnknownsPage{}, err
	}
	s, done, err := l.storeFor(ctx)
	if err != nil {
		return UnknownsPage{}, err
	}
	defer done()
	var page UnknownsPage
	found, err := s.Unknowns(ctx, tenant, key, q.AllTenants, limit+1)
	if len(found) > limit {
		found, page.NextCursor = found[:limit], keyCursor(found[limit-1].Tenant, found[limit-1].Key)
	}
	for _, a := range found {
		page.Actions = append(page.Actions, actionRecord(a))
	}
	return page, unavailable("read actions", err)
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

// pageStart checks a query for a list by tenant and key, and says what its page comes after.
func pageStart(only string, allTenants bool, limit int, cursor string) (tenant, key string, err error) {
	tenant, key, err = parseKeyCursor(cursor)
	switch {
	case limit < 1 || limit > maxUnknowns:
		err = invalid("limit must be from 1 to %d, not %d", maxUnknowns, limit)
	case allTenants && only != "":
		err = invalid("Tenant cannot go with AllTenants")
	case !allTenants:
		tenant, err = only, cmp.Or(err, checkTenant(only))
	}
	return tenant, key, err
}

func keyCursor(tenant, key string) string {
	raw := []byte(tenant + "\x00" + key + "\x00")
	return base64.RawURLEncoding.EncodeToString(fmt.Appendf(raw, "%x", crc32.ChecksumIEEE(raw)))
}

func parseKeyCursor(s string) (tenant, key string, err error) {
	raw, _ := base64.RawURLEncoding.DecodeString(s) // what is damaged fails the test below
	tenant, key, _ = strings.Cut(string(raw), "\x00")
	key, _, _ = strings.Cut(key, "\x00")
	if s != "" && (keyCursor(tenant, key) != s || checkKey(tenant, key) != nil) {
		return "", "", invalid("cursor is not the next_cursor of a page")
	}
	return tenant, key, nil
}
