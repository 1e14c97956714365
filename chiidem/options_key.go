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
