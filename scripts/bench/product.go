package main

import (
	"context"
	"net/http"

	"github.com/go-chi/chi/v5"
	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

// product is chiidem on a database of its own.
type product struct {
	contender
	database
	db     *sqlx.DB
	ledger *ledger.Ledger
}

func (c *cluster) startProduct(ctx context.Context, at site, name string, options ...chiidem.Option) (product, error) {
	d, err := c.create(ctx, name, at.place)
	if err != nil {
		return product{}, err
	}
	return c.startProductOn(ctx, d, at, name, options...)
}

func (c *cluster) startProductOn(ctx context.Context, d database, at site, name string, options ...chiidem.Option) (p product, err error) {
	p.database = d
	if p.db, err = c.connect(at.driver, p.dsn); err != nil {
		return p, err
	}
	var sealing []ledger.Option
	if at.sealed {
		sealing = append(sealing, ledger.WithEncryption(make([]byte, 32)))
	}
	if p.ledger, err = c.open(ctx, p.db, sealing...); err != nil {
		return p, err
	}
	apply := createdAfter(func(r *http.Request) error {
		a := refund(tenantOf(r), r.Header.Get("Action"))
		_, err := p.ledger.Apply(r.Context(), a, func(ctx context.Context, tx *sqlx.Tx) (any, error) {
			return "refunded", insertOrder(ctx, sqlSession{tx}, a.Tenant)
		})
		return err
	})
	call := createdAfter(func(r *http.Request) error {
		_, err := p.ledger.Call(r.Context(), refund(tenantOf(r), r.Header.Get("Action")),
			func(context.Context, ledger.Attempt) (any, error) { return "refunded", nil })
		return err
	})
	r := chi.NewRouter()
	r.With(chiidem.Middleware(p.ledger, tenantOf, options...)).Post("/large", createdLarge)
	r.With(chiidem.Middleware(p.ledger, tenantOf, options...)).Post("/nothing", created)
	r.With(chiidem.Middleware(p.ledger, tenantOf, chiidem.WithTransaction())).Post("/insert",
		createdAfter(func(r *http.Request) error {
			return insertOrder(r.Context(), sqlSession{chiidem.Tx(r.Context())}, tenantOf(r))
		}))
	r.Post("/dedup", apply)
	r.Post("/apply", apply)
	r.Post("/call", call)
	p.contender, err = c.serve(name, r)
	return p, err
}

func refund(tenant, key string) ledger.Action {
	return ledger.Action{Tenant: tenant, Key: key, Name: "refund", Payload: []byte(`{"amount":4995}`)}
}
