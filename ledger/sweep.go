package ledger

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

const (
	sweepStep = 512
	// maxPassedOver ends a sweep that finds little but locked rows.
	maxPassedOver = 8 * sweepStep
)

// Sweep deletes expired requests in small batches, each its own commit, and
// returns how many. It passes over live claims and locked rows. It also gives
// each Call whose owner died its UNKNOWN receipt, and reports [EventUnknowns].
// An open ledger does this in the background.
func (l *Ledger) Sweep(ctx context.Context) (deleted int, err error) {
	callsErr := l.sweepCalls(ctx)
	deleted, err = l.sweepRequests(ctx)
	return deleted, cmp.Or(err, callsErr)
}

func (l *Ledger) sweepRequests(ctx context.Context) (deleted int, err error) {
	var from time.Time
	passed := map[requestID]bool{}
	for len(passed) < maxPassedOver {
		limit := sweepStep + len(passed)
		found, err := l.candidates(ctx, fmt.Sprintf(
			"expires_at BETWEEN %s AND statement_timestamp() ORDER BY expires_at LIMIT %d", pg.Time(from), limit))
		if err != nil {
			return deleted, err
		}
		n, err := l.deleteRequests(ctx, found, ifExpired, passed)
		if deleted += n; err != nil {
			return deleted, err
		}
		if len(found) < limit {
			break
		}
		from = found[len(found)-1].expiresAt
	}
	_, err = leasesSweep.Do(ctx, l.pool, "", pg.Int(maxPassedOver))
	if errors.Is(err, pg.ErrLocked) {
		err = nil
	}
	return deleted, unavailable("sweep", orNoRow(err))
}

// The second test of lease_until spares a lease that is renewed meanwhile.
var leasesSweep = &pg.Statement[struct{}]{
	Name: "leases_sweep", Impatient: true, Scan: scanKey,
	SQL: `
	DELETE FROM chiidem_leases
	WHERE lease_until < statement_timestamp() AND (tenant, owner) IN (
		SELECT tenant, owner FROM chiidem_leases WHERE lease_until < statement_timestamp() LIMIT $1::bigint)`,
}

func (l *Ledger) sweepForever(ctx context.Context) {
	for pause(ctx, l.sweepEvery) {
		if _, err := l.Sweep(ctx); err != nil && ctx.Err() == nil {
			l.Report(ctx, Event{Kind: EventSweep, Outcome: "error", Err: err})
		}
	}
}

// Purge deletes a tenant's requests, so that their keys run anew, and returns
// how many. Claims that are running stay, and so do actions and receipts.
func (l *Ledger) Purge(ctx context.Context, tenant string) (deleted int, err error) {
	if err := checkTenant(tenant); err != nil {
		return 0, err
	}
	return l.deleteRange(ctx, tenant, []byte{}, lastID[:], ifIdle)
}

// ReleaseKey frees the requests with key that are held because their owner
// died, so that a retry runs, and returns how many. Running and finished
// requests stay.
func (l *Ledger) ReleaseKey(ctx context.Context, tenant, key string) (released int, err error) {
	if err := checkKey(tenant, key); err != nil {
		return 0, err
	}
	first, last := keyRange(tenant, key)
	return l.deleteRange(ctx, tenant, first, last, ifLapsed)
}

// Forget deletes the stored responses of one key, in all its scopes, so that it
// runs anew, and returns how many. Claims, actions and receipts stay.
func (l *Ledger) Forget(ctx context.Context, tenant, key string) (int, error) {
	if err := checkKey(tenant, key); err != nil {
		return 0, err
	}
	first, last := keyRange(tenant, key)
	return l.deleteRange(ctx, tenant, first, last, ifDone)
}

func (l *Ledger) deleteRange(ctx context.Context, tenant string, after, last []byte, rule deleteRule) (deleted int, err error) {
	for {
		found, err := l.candidates(ctx, fmt.Sprintf("tenant = %s AND id > %s AND id <= %s ORDER BY id LIMIT %d",
			pg.Text(tenant), pg.Bytes(after), pg.Bytes(last), sweepStep))
		if err != nil {
			return deleted, err
		}
		n, err := l.deleteRequests(ctx, found, rule, map[requestID]bool{})
		if deleted += n; err != nil || len(found) < sweepStep {
			return deleted, err
		}
		after = found[len(found)-1].id
	}
}

type candidate struct {
	tenant    string
	id        []byte
	expiresAt time.Time
}

// candidates chooses rows apart from deleting them, because Citus has no SKIP
// LOCKED across tenants.
func (l *Ledger) candidates(ctx context.Context, where string) ([]candidate, error) {
	found, err := pg.Read(ctx, l.pool, pg.Quick, "SELECT tenant, id, expires_at FROM chiidem_requests WHERE "+where,
		func(rows *sql.Rows) (c candidate, err error) {
			err = rows.Scan(&c.tenant, &c.id, &c.expiresAt)
			return c, err
		})
	return found, unavailable("find requests", err)
}

// deleteRequests deletes the candidates that are not in passed, and adds to
// passed those that stay. Only a sweep may leave a locked row for next time.
func (l *Ledger) deleteRequests(ctx context.Context, found []candidate, rule deleteRule, passed map[requestID]bool) (deleted int, err error) {
	jobs := make(map[requestID]*pg.Job[struct{}], len(found))
	for _, c := range found {
		var id requestID
		if copy(id[:], c.id); !passed[id] {
			jobs[id] = l.startDelete(c.tenant, c.id, rule)
		}
	}
	// One timeout covers the step, not one for each of its rows.
	waiting, cancel := context.WithTimeoutCause(ctx, l.timeout, pg.ErrTimeout)
	defer cancel()
	for id, job := range jobs {
		switch _, jobErr := job.Wait(waiting); {
		case jobErr == nil:
			deleted++
		case errors.Is(jobErr, sql.ErrNoRows), errors.Is(jobErr, pg.ErrLocked) && rule == ifExpired:
			passed[id] = true
		default:
			err = jobErr
		}
	}
	if deleted > 0 {
		l.Report(ctx, Event{Kind: EventSweep, Outcome: "deleted", Count: deleted})
	}
	return deleted, unavailable("delete requests", err)
}

// deleteRule says which requests may go. A live claim never does.
type deleteRule string

const (
	ifExpired deleteRule = "expired"
	ifLapsed  deleteRule = "lapsed"
	ifDone    deleteRule = "done"
	ifIdle    deleteRule = "idle"
)

func (l *Ledger) startDelete(tenant string, id []byte, rule deleteRule) *pg.Job[struct{}] {
	return requestsDelete.Start(l.pool, string(id)+string(rule), pg.Text(tenant), pg.Bytes(id), pg.Text(string(rule)))
}

// The rule is tested on the row as it is now, so a key that was claimed again
// since it was chosen stays.
var requestsDelete = &pg.Statement[struct{}]{
	Name: "requests_delete", Merged: true, Impatient: true,
	SQL: `
	DELETE FROM chiidem_requests r
	USING unnest($1::text[], $2::bytea[], $3::text[]) AS chosen (tenant, id, rule)
	WHERE r.tenant = chosen.tenant AND r.id = chosen.id AND NOT ` + claimIsLive + `
		AND (chosen.rule <> 'expired' OR r.expires_at <= statement_timestamp())
		AND (chosen.rule <> 'lapsed' OR r.status IS NULL)
		AND (chosen.rule <> 'done' OR r.status IS NOT NULL)
	RETURNING r.id || chosen.rule::bytea`,
	Scan: scanKey,
}
