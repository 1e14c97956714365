package chiidem_test

import (
	"net/http"
	"testing"

	"github.com/go-chi/chi/v5"

	"github.com/chiidem/idempotency/chiidem"
)

func TestRenamedRouteKeepsItsKeys(t *testing.T) {
	w := newWorld(t)
	for _, c := range []struct {
		old, renamed, first, retry string
		replayed                   bool
	}{
		{"/orders", "/purchases", "/orders?a=1", "/purchases?a=1", true},
		{"/orders/", "/v2/orders", "/orders/", "/v2/orders", true},
		{"/v1/orders/{id:[0-9]+}", "/v2/orders/{order}", "/v1/orders/7", "/v2/orders/7", true},
		{"/v1/{id}", "/v2/{id}", "/v1/a%2Fb", "/v2/a%2Fb", true},
		{"/v1/{id}", "/v2/{id}", "/v1/%C3%A9%20%2541", "/v2/%C3%A9%20%2541", true},
		{"/files/*", "/v2/files/*", "/files/a/b", "/v2/files/a/b", true},
		{"/{shop}/o/{id}", "/v2/{id}/s/{shop}", "/a/o/7", "/v2/7/s/a", true},
		{"/v1/{id}", "/v2/{id}", "/v1/7", "/v2/8", false},
		{"/orders", "/purchases", "/orders?a=1", "/purchases?a=2", false},
		{"/orders", "/shops/{shop}/orders", "/orders", "/shops/7/orders", false},
	} {
		for _, mount := range []string{"Use", "With", "Route"} {
			w.run(c.retry+" "+mount, func(w *world) {
				released := chi.NewRouter()
				released.With(w.middleware()).Post(c.old, w.create)
				w.serve(released).post(c.first, "k", "{}").fresh(201, "run 1")

				r, idem := chi.NewRouter(), w.middleware(chiidem.WithRoute(c.old))
				routes := chi.Router(r)
				switch mount {
				case "Use":
					r.Use(idem)
				case "With":
					routes = r.With(idem)
				default:
					routes = r.Route("/", func(r chi.Router) { r.Use(idem) })
				}
				routes.Post(c.old, w.create)
				routes.Post(c.renamed, w.create)
				s := w.serve(r)
				s.post(c.first, "k", "{}").replayed(201, "run 1")
				if got := s.post(c.retry, "k", "{}"); c.replayed {
					got.replayed(201, "run 1")
				} else {
					got.refused(409, "idempotency_conflict")
				}
				s.post(c.retry, "new", "{}").fresh(201, "run 2")
				s.post(c.retry, "new", "{}").replayed(201, "run 2")
			})
		}
	}
	w.run("on a ServeMux", func(w *world) {
		mux := http.NewServeMux()
		mux.Handle("POST /v1/{id}", w.middleware()(http.HandlerFunc(w.create)))
		mux.Handle("POST /v2/{order}", w.middleware(chiidem.WithRoute("/v1/{id}"))(http.HandlerFunc(w.create)))
		s := w.serve(mux)
		s.post("/v1/7", "k", "").fresh(201, "run 1")
		s.post("/v2/7", "k", "").replayed(201, "run 1")
	})
}
