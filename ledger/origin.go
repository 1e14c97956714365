package ledger

import "context"

// Origin is the request or queue message on whose behalf actions are proposed.
// The middleware supplies one; a worker can supply its own.
type Origin interface {
	// RequestID goes on every receipt.
	RequestID() string
	// Route labels every event, so it should have few values.
	Route() string
}

// originKey is a type that the middleware can name, so that its context holds the
// origin with no allocation.
type originKey = *Origin

// ContextWithOrigin returns a context whose actions come from origin.
func ContextWithOrigin(ctx context.Context, origin Origin) context.Context {
	return context.WithValue(ctx, originKey(nil), origin)
}

func originOf(ctx context.Context) (requestID, route string) {
	if origin, ok := ctx.Value(originKey(nil)).(Origin); ok {
		return storable(origin.RequestID(), maxName), origin.Route()
	}
	return "", ""
}
