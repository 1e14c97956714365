package shop

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

type order struct {
	ID            int64           `json:"id" db:"id"`
	CustomerID    string          `json:"customer_id" db:"customer_id"`
	Items         json.RawMessage `json:"items" db:"items"`
	RefundedCents int64           `json:"refunded_cents" db:"refunded_cents"`
	CreatedAt     time.Time       `json:"created_at" db:"created_at"`
}

type newOrder struct {
	CustomerID string `json:"customer_id"`
	Items      []struct {
		ProductID string `json:"product_id"`
		Quantity  int    `json:"quantity"`
	} `json:"items"`
}

func (o newOrder) check() error {
	if !isName(o.CustomerID) {
		return invalid("customer_id must be 1 to 100 printable characters")
	}
	if len(o.Items) == 0 {
		return invalid("items is empty")
	}
	for _, item := range o.Items {
		if !isName(item.ProductID) || item.Quantity < 1 || item.Quantity > 1_000_000 {
			return invalid("each item needs a product_id of 1 to 100 printable characters and a quantity of 1 to 1000000")
		}
	}
	return nil
}

// cents is the order's total. Everything in this shop has the same price.
func (o newOrder) cents() (total int64) {
	for _, item := range o.Items {
		total += 2500 * int64(item.Quantity)
	}
	return total
}

// createOrder knows nothing of retries or crashes: it only writes through the
// request's transaction, and leaves what cannot be rolled back to a plan.
func (s *Shop) createOrder(w http.ResponseWriter, r *http.Request) error {
	asked, err := readJSON[newOrder](r)
	if err != nil {
		return err
	}
	if err := asked.check(); err != nil {
		return err
	}
	items, err := json.Marshal(asked.Items)
	if err != nil {
		return err
	}
	var created order
	err = chiidem.Tx(r.Context()).GetContext(r.Context(), &created, `
		INSERT INTO shop_orders (tenant, customer_id, items) VALUES ($1, $2, $3)
		RETURNING id, customer_id, items, created_at`, tenantOf(r), asked.CustomerID, string(items))
	if err != nil {
		return err
	}
	if err := s.submitCheckout(r.Context(), tenantOf(r), checkout{created.ID, asked.CustomerID, asked.cents()}); err != nil {
		return err
	}
	w.Header().Set("Location", fmt.Sprintf("/orders/%d", created.ID))
	return writeJSON(w, http.StatusCreated, created)
}

const selectOrders = `
	SELECT id, customer_id, items, created_at,
		(SELECT coalesce(sum(amount_cents), 0) FROM shop_refunds WHERE tenant = $1 AND order_id = o.id) AS refunded_cents
	FROM shop_orders o WHERE tenant = $1`

func (s *Shop) listOrders(w http.ResponseWriter, r *http.Request) error {
	orders := []order{}
	if err := s.db.SelectContext(r.Context(), &orders, selectOrders+` ORDER BY id DESC LIMIT 100`, tenantOf(r)); err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, map[string][]order{"data": orders})
}

func (s *Shop) showOrder(w http.ResponseWriter, r *http.Request) error {
	o, err := orderInPath(r, s.db)
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, o)
}

func orderInPath(r *http.Request, db sqlx.QueryerContext) (order, error) {
	id, err := strconv.ParseInt(chi.URLParam(r, "id"), 10, 64)
	if err != nil {
		return order{}, ledger.ErrNotFound
	}
	return findOrder(r.Context(), db, tenantOf(r), id)
}

func findOrder(ctx context.Context, db sqlx.QueryerContext, tenant string, id int64) (o order, err error) {
	err = sqlx.GetContext(ctx, db, &o, selectOrders+` AND id = $2`, tenant, id)
	if errors.Is(err, sql.ErrNoRows) {
		err = ledger.ErrNotFound
	}
	return o, err
}
