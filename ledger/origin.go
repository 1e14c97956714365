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

type originKey struct{}

// ContextWithOrigin returns a context whose actions come from origin.
func ContextWithOrigin(ctx context.Context, origin Origin) context.Context {
	return context.WithValue(ctx, originKey{}, origin)
}

func originOf(ctx context.Context) (requestID, route string) {
	if origin, ok := ctx.Value(originKey{}).(Origin); ok {
		return storable(origin.RequestID(), maxName), origin.Route()
	}
	return "", ""
}
