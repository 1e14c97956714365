package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"database/sql"
	"errors"
	"io"
	"net/http"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"
	"github.com/google/uuid"
)

// baseline is the textbook design: a statement and a commit for each step of
// each request. It is spared leases, canonical forms, locks, stored headers and
// the guard against an early commit.
type baseline struct{ db pool }

const baselineTable = `
	CREATE TABLE idempotency_keys (
		tenant text COLLATE "C", route text COLLATE "C", key text COLLATE "C",
		hash bytea NOT NULL, status integer, body bytea,
		expires_at timestamptz NOT NULL DEFAULT now() + interval '24 hours',
		PRIMARY KEY (tenant, route, key)
	);
	CREATE INDEX ON idempotency_keys (expires_at)`

func (c *cluster) startBaseline(ctx context.Context, at site) (contender, error) {
	own, err := c.create(ctx, "baseline", at.place)
	if err != nil {
		return contender{}, err
	}
	db, err := c.connectBaseline(ctx, at.driver, own.dsn)
	if err != nil {
		return contender{}, err
	}
	b, r := baseline{db}, chi.NewRouter()
	r.With(b.middleware).Post("/nothing", created)
	r.With(b.middleware).Post("/large", createdLarge)
	r.With(b.middleware).Post("/insert", createdAfter(func(r *http.Request) error { return insertOrder(r.Context(), db, tenantOf(r)) }))
	r.Post("/dedup", createdAfter(b.dedup))
	r.Post("/apply", createdAfter(b.apply))
	r.Post("/call", createdAfter(b.call))
	return c.serve("baseline", r)
}

func (b baseline) middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if key := r.Header.Get("Idempotency-Key"); key == "" {
			next.ServeHTTP(w, r)
		} else if err := b.serve(next, w, r, key); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	})
}

func (b baseline) serve(next http.Handler, w http.ResponseWriter, r *http.Request, key string) error {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return err
	}
	r.Body = io.NopCloser(bytes.NewReader(body))
	ctx, tenant, hash := r.Context(), tenantOf(r), sha256.Sum256(body)
	claimed, err := b.db.exec(ctx, `INSERT INTO idempotency_keys (tenant, route, key, hash)
		VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING`, tenant, r.URL.Path, key, hash[:])
	if err != nil {
		return err
	}
	if claimed == 0 {
		return b.replay(w, r, key, hash[:])
	}
	// The response is held back until it is saved.
	var response bytes.Buffer
	recorder := middleware.NewWrapResponseWriter(w, r.ProtoMajor)
	recorder.Tee(&response)
	recorder.Discard()
	next.ServeHTTP(recorder, r)
	_, err = b.db.exec(ctx, `UPDATE idempotency_keys SET status = $4, body = $5
		WHERE tenant = $1 AND route = $2 AND key = $3`, tenant, r.URL.Path, key, recorder.Status(), response.Bytes())
	if err != nil {
		return err
	}
	w.WriteHeader(recorder.Status())
	_, err = w.Write(response.Bytes())
	return err
}

func (b baseline) replay(w http.ResponseWriter, r *http.Request, key string, hash []byte) error {
	var first, body []byte
	var status sql.NullInt64
	err := b.db.queryRow(r.Context(), `SELECT hash, status, body FROM idempotency_keys
		WHERE tenant = $1 AND route = $2 AND key = $3`, tenantOf(r), r.URL.Path, key).Scan(&first, &status, &body)
	switch {
	case err != nil:
		return err
	case !status.Valid || !bytes.Equal(first, hash):
		w.WriteHeader(http.StatusConflict)
		return nil
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Idempotency-Replayed", "true")
	w.WriteHeader(int(status.Int64))
	_, err = w.Write(body)
	return err
}

// The actions go into the ledger's own tables, so both sides keep the same indexes.
const insertReceipt = `
	INSERT INTO chiidem_receipts (tenant, idempotency_key, id, disposition, duplicate_of, result, action, ok, payload_mismatch, at)
	VALUES ($1, $2, $3, $4, $5, $6, 'refund', true, false, now())`

// dedup is a select, then the insert of a receipt.
func (b baseline) dedup(r *http.Request) error {
	ctx, tenant, key := r.Context(), tenantOf(r), r.Header.Get("Action")
	var first uuid.UUID
	err := b.db.queryRow(ctx, `SELECT receipt_id FROM chiidem_actions WHERE tenant = $1 AND idempotency_key = $2`, tenant, key).Scan(&first)
	if errors.Is(err, sql.ErrNoRows) {
		return b.apply(r)
	}
	if err == nil {
		_, err = b.db.exec(ctx, insertReceipt, tenant, key, uuid.Must(uuid.NewV7()), "DEDUP", first, nil)
	}
	return err
}

// apply is one transaction of three writes: the key, the effect, the receipt.
func (b baseline) apply(r *http.Request) error {
	ctx, a, id := r.Context(), refund(tenantOf(r), r.Header.Get("Action")), uuid.Must(uuid.NewV7())
	hash := sha256.Sum256(a.Payload)
	return b.db.transact(ctx, func(tx session) error {
		_, err := tx.exec(ctx, `
			INSERT INTO chiidem_actions (tenant, idempotency_key, owner, receipt_id, raw_digest, canonical_digest, action, started_at, attempts)
			VALUES ($1, $2, $3, $3, $4, $4, 'refund', now(), 1)`, a.Tenant, a.Key, id, hash[:])
		if err != nil {
			return err
		}
		if err := insertOrder(ctx, tx, a.Tenant); err != nil {
			return err
		}
		_, err = tx.exec(ctx, insertReceipt, a.Tenant, a.Key, id, "APPLIED", nil, `"refunded"`)
		return err
	})
}

// call is two statements, with the effect between them: the intent, then the outcome with its receipt.
func (b baseline) call(r *http.Request) error {
	ctx, a, id := r.Context(), refund(tenantOf(r), r.Header.Get("Action")), uuid.Must(uuid.NewV7())
	hash := sha256.Sum256(a.Payload)
	_, err := b.db.exec(ctx, `
		INSERT INTO chiidem_actions (tenant, idempotency_key, owner, raw_digest, canonical_digest, action, started_at, attempts)
		VALUES ($1, $2, $3, $4, $4, 'refund', now(), 1)`, a.Tenant, a.Key, id, hash[:])
	if err != nil {
		return err
	}
	_, err = b.db.exec(ctx, `WITH settled AS (UPDATE chiidem_actions SET receipt_id = $3 WHERE tenant = $1 AND idempotency_key = $2)`+
		insertReceipt, a.Tenant, a.Key, id, "APPLIED", nil, `"refunded"`)
	return err
}
