package main

import (
	"context"
	"io"
	"net/http"
)

// The handlers are the same for every contender.

const (
	orderJSON = `{"customer_id":"cus_8f3a91c2","items":[{"product_id":"sku_1042","quantity":2},` +
		`{"product_id":"sku_77","quantity":1}],"currency":"EUR","total_amount":49.95}`
	createdJSON = `{"id":"ord_5521f0c3","status":"created","currency":"EUR","total_amount":49.95}`

	ordersTable = `CREATE TABLE orders (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, tenant text NOT NULL, total integer NOT NULL)`
)

func tenantOf(r *http.Request) string { return r.Header.Get("Tenant") }

func created(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(http.StatusCreated)
	_, _ = io.WriteString(w, createdJSON) // the client counts failures
}

// createdAfter answers like created once work has succeeded.
func createdAfter(work func(*http.Request) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if err := work(r); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		created(w, r)
	}
}

func insertOrder(ctx context.Context, db session, tenant string) error {
	_, err := db.exec(ctx, `INSERT INTO orders (tenant, total) VALUES ($1, $2)`, tenant, 4995)
	return err
}
