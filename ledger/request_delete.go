package ledger

import (
	"context"
	"database/sql"
	"errors"

	"github.com/chiidem/idempotency/ledger/internal/pg"
	"github.com/chiidem/idempotency/ledger/internal/store"
)

// Purge deletes a tenant's requests, so that their keys run anew, and returns
// how many. Claims that are running stay, and so do actions and receipts.
func (l *Ledger) Purge(ctx context.Context, tenant string) (deleted int, err error) {
	if err := checkTenant(tenant); err != nil {
		return 0, err
	}
	after, last := idRange([]byte{})
	return l.deleteRange(ctx, tenant, after, last, store.IfIdle)
}

// ReleaseKey frees the requests with key that are held because their owner
// died, so that a retry runs, and returns how many. Running and finished
// requests stay.
func (l *Ledger) ReleaseKey(ctx context.Context, tenant, key string) (released int, err error) {
	return l.deleteKey(ctx, tenant, key, store.IfLapsed)
}

// Forget deletes the stored responses of one key, in all its scopes, so that it
// runs anew, and returns how many. Claims, actions and receipts stay.
func (l *Ledger) Forget(ctx context.Context, tenant, key string) (int, error) {
	return l.deleteKey(ctx, tenant, key, store.IfDone)
}

func (l *Ledger) deleteKey(ctx context.Context, tenant, key string, rule store.DeleteRule) (int, error) {
	if err := checkKey(tenant, key); err != nil {
		return 0, err
	}
	after, last := keyRange(tenant, key)
	return l.deleteRange(ctx, tenant, after, last, rule)
}

func (l *Ledger) deleteRange(ctx context.Context, tenant string, after, last []byte, rule store.DeleteRule) (deleted int, err error) {
	for {
		found, err := l.store.Requests(ctx, tenant, after, last, sweepStep)
		if err != nil {
			return deleted, unavailable("find requests", err)
		}
		n, err := l.deleteRequests(ctx, found, rule, map[store.Claim]bool{})
		if deleted += n; err != nil || len(found) < sweepStep {
			return deleted, err
		}
		after = found[len(found)-1].ID[:]
	}
}

// deleteRequests deletes the rows that are not in passed, and adds to passed
// those that stay. Only a sweep may leave a locked row for next time.
func (l *Ledger) deleteRequests(ctx context.Context, found []store.RequestRow, rule store.DeleteRule, passed map[store.Claim]bool) (deleted int, err error) {
	waits := make(map[store.Claim]func(context.Context) (struct{}, error), len(found))
	for _, row := range found {
		if !passed[row.Claim] {
			waits[row.Claim] = store.DeleteRequest(l.pool, &row.Claim, rule)
		}
	}
	// One timeout covers the step, not one for each of its rows.
	waiting, cancel := context.WithTimeoutCause(ctx, l.timeout, pg.ErrTimeout)
	defer cancel()
	for row, wait := range waits {
		switch _, rowErr := wait(waiting); {
		case rowErr == nil:
			deleted++
		case errors.Is(rowErr, sql.ErrNoRows), errors.Is(rowErr, pg.ErrLocked) && rule == store.IfExpired:
			passed[row] = true
		default:
			err = rowErr
		}
	}
	if deleted > 0 {
		l.Report(ctx, Event{Kind: EventSweep, Outcome: "deleted", Count: deleted})
	}
	return deleted, unavailable("delete requests", err)
}
