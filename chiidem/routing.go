package chiidem

import (
	"net/http"
	"slices"

	"github.com/go-chi/chi/v5"
)

// routing is a request's route, and the two sides of chi's route context. chi gives
// the shared one to another request once the router has returned, which
// http.TimeoutHandler lets it do while we still wait or work. So the layers inside
// get one of their own.
type routing struct {
	route       route
	own, shared *chi.Context
	shown       []string // what shared says
}

// borrowRouting finds r's route, and must come before anything that waits. The
// layers outside learn the route now, since later it may be too late.
func (x *exchange) borrowRouting(r *http.Request) error {
	x.routing = new(routing)
	shared := chi.RouteContext(x.Context)
	if shared == nil {
		x.route = resolveRoute(nil, r)
		return nil
	}
	if x.Err() != nil {
		return errEnded
	}
	own := shared.Clone()
	if x.Err() != nil { // so the copy may be of another request's
		return errEnded
	}
	*x.routing = routing{own: own, shared: shared, shown: summarize(own)}
	if x.rerouted && own.RoutePath == "" { // the patterns so far are those of the request outside
		x.route = resolveRoute(&chi.Context{Routes: own.Routes}, r)
		x.route.ahead = nil
		return nil
	}
	if x.route = resolveRoute(own, r); x.route.ahead != nil && !x.route.guessed {
		x.showRouting(x.route.ahead)
	}
	return nil
}

// returnRouting leaves the route where the layers outside look for it, also for
// a request that was answered before it reached the router.
func (x *exchange) returnRouting(next http.Handler, r *http.Request) {
	mux, isMux := next.(*http.ServeMux)
	switch ahead := x.route.ahead; {
	case x.served:
		x.showRouting(x.own)
	case ahead != nil:
		x.showRouting(ahead)
		r.Pattern = ahead.RoutePattern()
		for _, name := range ahead.URLParams.Keys {
			r.SetPathValue(name, ahead.URLParam(name))
		}
	case isMux:
		_, r.Pattern = mux.Handler(r)
	}
}

func (x *exchange) showRouting(rctx *chi.Context) {
	if rctx == nil {
		return
	}
	if summary := summarize(rctx); !slices.Equal(summary, x.shown) {
		if clone := rctx.Clone(); x.Err() == nil {
			*x.shared, x.shown = *clone, summary
		}
	}
}

func summarize(rctx *chi.Context) []string {
	return append([]string{rctx.RouteMethod, rctx.RoutePattern()}, rctx.URLParams.Values...)
}
