package chiidem

import (
	"net/http"
	"slices"
	"strings"
)

// WithDisabled switches the middleware off when disabled is true, so that keys
// are ignored. [WithTransaction] still gives handlers their transaction.
func WithDisabled(disabled bool) Option {
	return flag(func(c *config) { c.disabled = disabled })
}

// WithMethods sets the methods whose keys count. The default is POST and PATCH.
func WithMethods(methods ...string) Option {
	upper := make([]string, len(methods))
	for i, method := range methods {
		upper[i] = strings.ToUpper(method)
	}
	return set(len(methods) > 0 && !slices.ContainsFunc(methods, notToken), "WithMethods needs HTTP methods",
		func(c *config) { c.methods = upper })
}

// WithHeader names the header that carries the key, and echoes it. The default
// is Idempotency-Key.
func WithHeader(name string) Option {
	return set(isFreeHeader(name), "WithHeader needs the name of a header that HTTP has no other use for",
		func(c *config) { c.header = http.CanonicalHeaderKey(name) })
}

// WithKeyFunc takes the key from what key returns instead of the header, for one
// that is in the body or made of several headers. "" is no key. The rules for a
// key apply to it as it is, without unquoting, and the text of an error goes to
// the client with 400. key must neither read r.Body nor change body.
//
// Every request whose method counts then has its body held, keyed or not.
func WithKeyFunc(key func(r *http.Request, body []byte) (string, error)) Option {
	return set(key != nil, "WithKeyFunc needs a function", func(c *config) { c.keyFunc = key })
}

// WithKeyRequired refuses a request without a key with 400, for the methods
// whose keys count. By default it passes unprotected.
func WithKeyRequired() Option {
	return flag(func(c *config) { c.keyRequired = true })
}

// WithMaxKeyLength sets the longest key, in characters, up to 4096. The default
// is 255.
func WithMaxKeyLength(n int) Option {
	return set(n >= 1 && n <= 4096, "WithMaxKeyLength needs a length from 1 to 4096",
		func(c *config) { c.maxKeyLength = n })
}

// WithKeyValidator adds a rule for keys, such as [UUIDKey]. validate returns
// the key's one true spelling, or an error whose text the client gets with 400.
func WithKeyValidator(validate func(key string) (string, error)) Option {
	return set(validate != nil, "WithKeyValidator needs a function", func(c *config) { c.validateKey = validate })
}

// WithTenantScope makes a key one operation across all of a tenant's routes.
// By default each method and route has keys of its own.
func WithTenantScope() Option {
	return flag(func(c *config) { c.tenantScope = true })
}

// WithRoute scopes keys as if the route had this pattern, given in full from the
// root router, so that a route that was renamed keeps its keys:
//
//	r.With(chiidem.Middleware(led, tenantOf, chiidem.WithRoute("/v1/orders/{id}"))).Post("/v2/orders/{id}", h)
//
// A retry on the other path gets the replay if both patterns have as many
// parameters, and idempotency_conflict if not. It never runs again.
func WithRoute(pattern string) Option {
	return set(isPattern(pattern), "WithRoute needs a chi pattern such as /orders/{id}", func(c *config) { c.alias = pattern })
}

// WithUserScope gives each user within a tenant keys of their own, so that none
// can replay another's response. An empty user is refused with 401.
func WithUserScope(user func(*http.Request) string) Option {
	return set(user != nil, "WithUserScope needs a function", func(c *config) { c.userOf = user })
}

// isFreeHeader reports whether name can be set on a response without echoing a
// credential or breaking the message.
func isFreeHeader(name string) bool {
	name = http.CanonicalHeaderKey(name)
	return !notToken(name) && !slices.Contains(neverStored, name) &&
		!strings.HasPrefix(name, "Content-") && name != "Host" && name != "Trailer"
}

// notToken reports whether s cannot be a method or a header's name.
func notToken(s string) bool {
	return s == "" || strings.ContainsFunc(s, func(c rune) bool {
		return c <= ' ' || c > '~' || strings.ContainsRune(`"(),/:;<=>?@[\]{}`, c)
	})
}
