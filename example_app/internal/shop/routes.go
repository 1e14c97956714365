package shop

import (
	"net/http"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"

	"github.com/chiidem/idempotency/chiidem"
)

// Routes returns the shop's API and its pages.
func (s *Shop) Routes() chi.Router {
	keyed := chiidem.Middleware(s.led, tenantOf)
	keyedInTransaction := chiidem.Middleware(s.led, tenantOf, chiidem.WithTransaction())
	// A sender takes any error for a failed delivery, so a duplicate waits for the
	// first one's answer, and gets it even if its envelope has changed.
	keyedByEvent := chiidem.Middleware(s.led, tenantOf,
		chiidem.WithKeyFunc(eventKey), chiidem.WithMismatch(chiidem.MismatchReplay), chiidem.WithWait(5*time.Second))

	r := chi.NewRouter()
	r.Use(middleware.RequestID, middleware.Recoverer, middleware.RequestSize(1<<20))

	r.Group(func(r chi.Router) {
		r.Use(requireBearer) // first, because a replay skips all that follows

		// A handler's writes and its stored response commit together.
		r.With(keyedInTransaction).Post("/orders", answer(s.createOrder))
		r.With(keyedInTransaction).Post("/orders/{id}/refund", answer(s.refundOrder))
		// A plan commits step by step, so that no mail tells of a refund that is then rolled back.
		r.With(keyed).Post("/plans/{id}/approve", answer(s.approvePlan))
		r.With(keyedByEvent).Post("/events", answer(s.ingestEvent))

		r.Get("/orders", answer(s.listOrders))
		r.Get("/orders/{id}", answer(s.showOrder))
		r.Get("/orders/{id}/checkout", answer(s.awaitCheckout))
		r.Mount("/plans", chiidem.Plans(s.led, tenantOf))
		r.Mount("/receipts", chiidem.Receipts(s.led, tenantOf))
	})

	r.Get("/login", showLogin)
	r.Post("/login", logIn)
	r.With(requireCookie).Mount("/ui", chiidem.ReceiptsPage(s.led, tenantOf))
	r.Get("/", http.RedirectHandler("/ui", http.StatusSeeOther).ServeHTTP)
	return r
}
