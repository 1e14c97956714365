package main

import (
	"context"
	"net/http"

	"github.com/go-chi/chi/v5"

	"github.com/chiidem/idempotency/scripts/internal/faultproxy"
)

// bareRouter has the handlers with no idempotency at all.
func bareRouter(db pool) http.Handler {
	insert := createdAfter(func(r *http.Request) error {
		return db.transact(r.Context(), func(tx session) error { return insertOrder(r.Context(), tx, tenantOf(r)) })
	})
	r := chi.NewRouter()
	r.Post("/nothing", created)
	r.Post("/insert", insert)
	r.Post("/apply", insert)
	return r
}

// startBare goes through database/sql on either driver, as the product's handlers do.
func (c *cluster) startBare(ctx context.Context, at site, name string) (contender, *faultproxy.Proxy, error) {
	own, err := c.create(ctx, name, at.place)
	if err != nil {
		return contender{}, nil, err
	}
	db, err := c.connect(at.driver, own.dsn)
	if err != nil {
		return contender{}, nil, err
	}
	bare, err := c.serve(name, bareRouter(sqlPool{sqlSession{db}, db}))
	return bare, own.proxy, err
}
