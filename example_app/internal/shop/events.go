package shop

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

// An event is a warehouse's word on a product's stock. It may come many times,
// days apart and out of order.
type event struct {
	Source  string `json:"source"`
	Entity  string `json:"entity"`
	Version int64  `json:"version"`
	Stock   int64  `json:"stock"`
}

// eventKey is source:entity:version, which says what happened and not when it was sent.
func eventKey(_ *http.Request, body []byte) (string, error) {
	var e event
	switch err := json.Unmarshal(body, &e); {
	case err != nil:
		return "", fmt.Errorf("the body must be JSON as in openapi.json: %w", err)
	case !isName(e.Source) || strings.Contains(e.Source, ":"): // or two events could share a key
		return "", errors.New("source must be 1 to 100 printable characters, without a colon")
	case !isName(e.Entity):
		return "", errors.New("entity must be 1 to 100 printable characters")
	case e.Version < 1:
		return "", errors.New("version must be 1 or more")
	}
	return fmt.Sprintf("%s:%s:%d", e.Source, e.Entity, e.Version), nil
}

// ingestEvent sees a duplicate only once the middleware has forgotten it. The
// action's key is kept for good, so that one is DEDUP.
func (s *Shop) ingestEvent(w http.ResponseWriter, r *http.Request) error {
	e, err := readJSON[event](r)
	if err != nil {
		return err
	}
	action := ledger.Action{
		Tenant:    tenantOf(r),
		Key:       "event:" + chiidem.Key(r.Context()), // apart from the shop's own keys
		EntityKey: "stock:" + e.Entity,
		Name:      "ingest",
	}
	receipt, err := s.led.Apply(r.Context(), action, func(ctx context.Context, tx *sqlx.Tx) (any, error) {
		_, err := tx.ExecContext(ctx, `
			INSERT INTO shop_stock AS s (tenant, source, entity, version, stock) VALUES ($1, $2, $3, $4, $5)
			ON CONFLICT (tenant, source, entity) DO UPDATE SET version = excluded.version, stock = excluded.stock
			WHERE s.version < excluded.version`, action.Tenant, e.Source, e.Entity, e.Version, e.Stock)
		return nil, err
	})
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, receipt)
}
