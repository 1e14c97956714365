package chiidem_test

import (
	"net/http"
	"testing"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"

	"github.com/chiidem/idempotency/chiidem"
)

// mountings are the ways to serve POST /v1/shops/{…}/orders behind idem.
var mountings = map[string]func(r chi.Router, idem layer, h http.HandlerFunc){
	"Use": func(r chi.Router, idem layer, h http.HandlerFunc) {
		r.Use(idem)
		r.Post("/v1/shops/{shop}/orders", h)
	},
	"With, renamed": func(r chi.Router, idem layer, h http.HandlerFunc) {
		r.With(idem).Post("/v1/shops/{shopID}/orders", h)
	},
	"Group": func(r chi.Router, idem layer, h http.HandlerFunc) {
		r.Group(func(r chi.Router) {
			r.Use(idem)
			r.Post("/v1/shops/{id}/orders", h)
		})
	},
	"Use around Route": func(r chi.Router, idem layer, h http.HandlerFunc) {
		r.Use(idem)
		r.Route("/v1/shops/{id}", func(r chi.Router) { r.Post("/orders", h) })
	},
	"Use in Route": func(r chi.Router, idem layer, h http.HandlerFunc) {
		r.Route("/v1", func(r chi.Router) {
			r.Use(idem)
			r.Post("/shops/{id}/orders", h)
		})
	},
	"With in nested Routes": func(r chi.Router, idem layer, h http.HandlerFunc) {
		r.Route("/v1", func(r chi.Router) {
			r.Route("/shops/{id}", func(r chi.Router) { r.With(idem).Post("/orders", h) })
		})
	},
	"Use in the route's own Route": func(r chi.Router, idem layer, h http.HandlerFunc) {
		r.Route("/v1/shops/{id}/orders", func(r chi.Router) {
			r.Use(idem)
			r.Post("/", h)
		})
	},
	"With in the route's own Route": func(r chi.Router, idem layer, h http.HandlerFunc) {
		r.Route("/v1/shops/{id}/orders", func(r chi.Router) { r.With(idem).Post("/", h) })
	},
	"With around Mount": func(r chi.Router, idem layer, h http.HandlerFunc) {
		sub := chi.NewRouter()
		sub.Post("/{id}/orders", h)
		r.With(idem).Mount("/v1/shops", sub)
	},
	"Use in a Mount at the root": func(r chi.Router, idem layer, h http.HandlerFunc) {
		sub := chi.NewRouter()
		sub.Use(idem)
		sub.Post("/v1/shops/{id}/orders", h)
		r.Mount("/", sub)
	},
	"With in a wrapped Mount": func(r chi.Router, idem layer, h http.HandlerFunc) {
		sub := chi.NewRouter()
		sub.With(idem).Post("/shops/{id}/orders", h)
		r.Mount("/v1", middleware.NoCache(sub))
	},
}

func TestScopeIsTheSameWhereverTheMiddlewareIsMounted(t *testing.T) {
	w := newWorld(t)
	for name, c := range map[string]struct {
		outer, inner chi.Middlewares
		path         string
	}{
		"plain":                {path: "/v1/shops/7/orders"},
		"escaped":              {path: "/v1/shops/a%2Fb%7B/orders"},
		"CleanPath outside":    {outer: chi.Chain(middleware.CleanPath), path: "/v1//shops/7/./orders"},
		"StripSlashes outside": {outer: chi.Chain(middleware.StripSlashes), path: "/v1/shops/7/orders/"},
		"URLFormat outside":    {outer: chi.Chain(middleware.URLFormat), path: "/v1/shops/7/orders.json"},
		"CleanPath inside":     {inner: chi.Chain(middleware.CleanPath), path: "/v1//shops/7/./orders"},
		"StripSlashes inside":  {inner: chi.Chain(middleware.StripSlashes), path: "/v1/shops/7/orders/"},
	} {
		w.run(name, func(w *world) {
			r := chi.NewRouter()
			r.Use(chi.Chain(c.outer...)...)
			r.Use(w.middleware())
			r.Use(c.inner...)
			r.Post("/v1/shops/{name}/orders", w.create)
			w.serve(r).post(c.path, "k", "").fresh(201, "run 1")

			for mounting, mount := range mountings {
				r := chi.NewRouter()
				r.Use(append(c.outer, c.inner...)...)
				mount(r, w.middleware(), w.create)
				if got := w.serve(r).post(c.path, "k", ""); !got.isReplay() {
					w.Errorf("%s: no replay: %v", mounting, got)
				}
			}
			w.wantRows(1, "chiidem_requests", "route = 'POST /v1/shops/{name}/orders'")
		})
	}
}

func TestHandlersNotFoundIsStoredWhereverTheMiddlewareIsMounted(t *testing.T) {
	w := newWorld(t)
	for name, mount := range mountings {
		w.run(name, func(w *world) {
			r := chi.NewRouter()
			mount(r, w.middleware(), w.first(answer(404, "no such shop")))
			s := w.serve(r)
			s.post("/v1/shops/7/orders", "k", "").fresh(404, "no such shop")
			s.post("/v1/shops/7/orders", "k", "").replayed(404, "no such shop")
		})
	}
	w.run("StripSlashes inside", func(w *world) {
		s := w.serve(router(answer(404, "gone"), w.middleware(), middleware.StripSlashes))
		s.post("/orders/7/", "k", "").fresh(404, "gone")
		s.post("/orders/7/", "k", "").replayed(404, "gone")
	})
}

func TestEachMethodAndRouteHasKeysOfItsOwn(t *testing.T) {
	w := newWorld(t)
	r := chi.NewRouter()
	r.Use(w.middleware())
	r.Post("/orders/{id:[0-9]{1,3}}", w.create)
	r.Patch("/orders/{id:[0-9]{1,3}}", w.create)
	r.Post("/orders/{name:[a-z]+}", w.create)
	r.Post("/files/*", w.create)
	s := w.serve(r)
	for _, replayed := range []bool{false, true} {
		s.post("/orders/1", "k", "").want(replayed, 201, "run 1")
		s.do("PATCH", "/orders/1", "", "Idempotency-Key", "k").want(replayed, 201, "run 2")
		s.post("/orders/a", "k", "").want(replayed, 201, "run 3")
		s.post("/files/a/b", "k", "").want(replayed, 201, "run 4")
	}
	s.post("/orders/2", "k", "").refused(409, "idempotency_conflict")
	s.post("/files/c", "k", "").refused(409, "idempotency_conflict")
}

func TestOutsideChiThePathStandsIn(t *testing.T) {
	w := newWorld(t)
	mux := http.NewServeMux()
	mux.HandleFunc("POST /orders/{id}", w.create)
	s := w.serve(w.middleware()(mux))
	for _, replayed := range []bool{false, true} {
		s.post("/orders/1", "k", "").want(replayed, 201, "run 1")
		s.post("/orders/2", "k", "").want(replayed, 201, "run 2")
		s.post("/nowhere", "k", "").fresh(404, "404 page not found\n")
	}
	s.post("/orders/1?dry=1", "k", "").refused(409, "idempotency_conflict")
	w.wantRows(2, "chiidem_requests")
}

func TestPathWithNoRouteStoresNothing(t *testing.T) {
	w := newWorld(t)
	build := func(w *world, inner ...layer) *chi.Mux {
		r := chi.NewRouter()
		r.Use(w.middleware())
		r.Use(inner...)
		r.Get("/only-get", w.create)
		r.Post("/orders", w.create)
		r.Route("/v1", func(r chi.Router) { r.Post("/orders", w.create) })
		r.Mount("/wrapped", middleware.NoCache(router(w.create)))
		return r
	}
	w.run("chi's own answers", func(w *world) {
		s := w.serve(build(w))
		for path, status := range map[string]int{
			"/nowhere": 404, "/": 404, "/orders/": 404, "//orders": 404, "/only-get": 405,
			"/v1": 404, "/v1/": 404, "/v1/nowhere": 404, "/wrapped": 404, "/wrapped/nowhere": 404,
		} {
			same(w, path, s.post(path, "k", "").StatusCode, status)
			same(w, "records after "+path, w.rows("chiidem_requests"), 0)
		}
		s.post("/orders", "k", "").fresh(201, "run 1")
	})
	w.run("a NotFound of the service's own", func(w *world) {
		r := build(w)
		r.NotFound(answer(400, "unknown URL"))
		w.serve(r).post("/v1/nowhere", "k", "").fresh(400, "unknown URL")
		w.wantRows(0, "chiidem_requests")
	})
	w.run("RedirectSlashes inside", func(w *world) {
		s := w.serve(build(w, middleware.RedirectSlashes))
		s.post("/orders/", "k", "").fresh(301, "")
		s.post("/orders", "k", "").fresh(201, "run 1")
	})
	w.run("but a fallback that acts is protected", func(w *world) {
		r := build(w)
		r.NotFound(w.create)
		s := w.serve(r)
		s.post("/legacy", "k", "").fresh(201, "run 1")
		s.post("/legacy", "k", "").replayed(201, "run 1")
	})
}

func userOf(r *http.Request) string { return r.Header.Get("User") }

func TestScopeOptions(t *testing.T) {
	w := newWorld(t)
	w.run("WithTenantScope", func(w *world) {
		s := w.orders(w.create, chiidem.WithTenantScope())
		s.order().fresh(201, "run 1")
		s.order().replayed(201, "run 1")
		s.post("/orders/1", "k", "{}").refused(409, "idempotency_conflict")
		s.do("PATCH", "/orders", "{}", "Idempotency-Key", "k").refused(409, "idempotency_conflict")
	})
	w.run("WithUserScope", func(w *world) {
		s := w.orders(w.create, chiidem.WithUserScope(userOf))
		for _, replayed := range []bool{false, true} {
			s.order("User", "ann").want(replayed, 201, "run 1")
			s.order("User", "bob").want(replayed, 201, "run 2")
		}
		s.order().refused(401, "unauthenticated")
	})
}
