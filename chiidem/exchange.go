package chiidem

import (
	"context"
	"net/http"
	"sync"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"
	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger"
)

// exchange is one request's passage through the middleware. It is the context
// that the handler gets, and the origin of the actions that the handler proposes.
type exchange struct {
	context.Context
	*config

	// Where the request goes, and whether a handler made it under the route
	// context of its own request.
	method, path string
	rerouted     bool

	// Set before the handler runs, for a request that has a key or a transaction.
	takeover    bool
	served      bool // it was passed on
	key, tenant string
	*routing    // nil for any other, which keeps the exchange small

	mu        sync.Mutex // a handler's goroutines can outlive it
	ended     bool
	outage    bool // the handler found the database down
	verdict   verdict
	requestID string
	tx        *transaction
}

type exchangeKey struct{}

func (x *exchange) Value(key any) any {
	switch {
	case key == exchangeKey{}, key == (*ledger.Origin)(nil): // the key of ledger.ContextWithOrigin
		return x
	case key == chi.RouteCtxKey && x.routing != nil && x.own != nil:
		return x.own
	}
	return x.Context.Value(key)
}

func exchangeOf(ctx context.Context) *exchange {
	x, _ := ctx.Value(exchangeKey{}).(*exchange)
	return x
}

// newExchange does no more than it must, since every request pays for it.
func (c *config) newExchange(r *http.Request, outer *exchange) (*exchange, *http.Request) {
	x := &exchange{Context: r.Context(), config: c, method: r.Method, path: r.URL.Path}
	if outer != nil {
		x.requestID = outer.RequestID()
		x.rerouted = x.path != outer.path && chi.RouteContext(x) == chi.RouteContext(outer)
		if t := transactionOf(outer); t.isOpen() {
			x.tx = t
		}
	}
	return x, r.WithContext(x)
}

func (x *exchange) end() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.ended = true
}

func (x *exchange) hasEnded() bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.ended
}

// RequestID is chi's, or one made on first use.
func (x *exchange) RequestID() string {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.requestID == "" {
		x.requestID = newRequestID(x.Context)
	}
	return x.requestID
}

func newRequestID(ctx context.Context) string {
	if id := middleware.GetReqID(ctx); id != "" {
		return id
	}
	return uuid.NewString()
}

// Route is the pattern of the route. chi may reuse its context once the request
// or its context has ended, so an unkeyed request's is unknown from then on.
func (x *exchange) Route() string {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.key == "" && !x.ended && x.Err() == nil {
		if pattern := chi.RouteContext(x).RoutePattern(); x.Err() == nil {
			return pattern
		}
	}
	if x.routing == nil {
		return ""
	}
	return x.route.pattern
}
