package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	"github.com/chiidem/idempotency/chiidem/retry"
	"github.com/chiidem/idempotency/ledger"
)

// client is tenant acme. Its transport gives each POST a new Idempotency-Key,
// and comes back when an entity is locked.
type client struct {
	url  string
	http *http.Client
}

func newClient(url string) client {
	return client{url, &http.Client{Transport: retry.New(nil)}}
}

// reply has the parts of every answer that the story reads.
type reply struct {
	status     string
	ID         json.RawMessage  `json:"id"`
	State      ledger.PlanState `json:"state"`
	Receipts   []ledger.Receipt `json:"receipts"`
	Data       []ledger.Receipt `json:"data"`
	NextCursor string           `json:"next_cursor"`
	Error      *struct {
		Code string `json:"code"`
	} `json:"error"`
}

// do returns an error, beside the reply, for a status that is not a success.
func (c client) do(ctx context.Context, method, path, body string) (r reply, err error) {
	req, err := http.NewRequestWithContext(ctx, method, c.url+path, strings.NewReader(body))
	if err != nil {
		return r, err
	}
	req.Header.Set("Authorization", "Bearer acme")
	resp, err := c.http.Do(req)
	if err != nil {
		return r, err
	}
	defer resp.Body.Close()
	r.status = resp.Status
	if err := json.NewDecoder(resp.Body).Decode(&r); err != nil {
		return r, fmt.Errorf("%s %s: %s: %w", method, path, r.status, err)
	}
	if r.Error != nil {
		return r, fmt.Errorf("%s %s: %s: %s", method, path, r.status, r.Error.Code)
	}
	return r, nil
}

// order places an order for each customer, sees it through its checkout, and returns their IDs.
func (c client) order(ctx context.Context, customers ...string) (ids []string, err error) {
	for _, customer := range customers {
		id, err := c.place(ctx, customer)
		if err == nil {
			_, err = c.awaitCheckout(ctx, id)
		}
		if err != nil {
			return nil, err
		}
		ids = append(ids, id)
	}
	return ids, nil
}

func (c client) place(ctx context.Context, customer string) (id string, err error) {
	r, err := c.do(ctx, http.MethodPost, "/orders", `{"customer_id":"`+customer+`","items":[{"product_id":"kettle","quantity":1}]}`)
	return string(r.ID), err
}

func (c client) awaitCheckout(ctx context.Context, order string) (ledger.PlanState, error) {
	for {
		if r, err := c.do(ctx, http.MethodGet, "/orders/"+order+"/checkout", ""); r.State != ledger.PlanPending {
			return r.State, err
		}
	}
}

func (c client) refund(ctx context.Context, order string) error {
	_, err := c.do(ctx, http.MethodPost, "/orders/"+order+"/refund", `{"amount_cents":2500}`)
	return err
}

// approve approves a plan that refunds the orders and tells their customers.
func (c client) approve(ctx context.Context, plan string, orders ...string) (reply, error) {
	var refunds []string
	for _, order := range orders {
		refunds = append(refunds, `{"order_id":`+order+`,"amount_cents":2500}`)
	}
	return c.do(ctx, http.MethodPost, "/plans/"+plan+"/approve", `{"refunds":[`+strings.Join(refunds, ",")+`]}`)
}

// receipts pages through all of the tenant's receipts, newest first.
func (c client) receipts(ctx context.Context) (all []ledger.Receipt, err error) {
	for cursor := ""; ; {
		r, err := c.do(ctx, http.MethodGet, "/receipts?limit=100&cursor="+cursor, "")
		if err != nil {
			return nil, err
		}
		if all, cursor = append(all, r.Data...), r.NextCursor; cursor == "" {
			return all, nil
		}
	}
}
