package chiidem

import (
	"cmp"
	"net/http"
	"path"
	"slices"
	"strings"

	"github.com/go-chi/chi/v5"
)

// route is where a request is going, as seen from the root router, so that it
// is the same wherever the middleware is mounted.
type route struct {
	method string
	// pattern is empty when chi has none for the request.
	pattern string
	// identity is the pattern without its parameters' names, or else the path.
	identity string
	// guessed says that only a middleware further in could lead there.
	guessed bool
	// ahead is what chi's context will say, or nil if routing is over or has no end.
	ahead *chi.Context
}

func (rt route) describe() string { return rt.method + " " + cmp.Or(rt.pattern, rt.identity) }

func resolveRoute(rctx *chi.Context, r *http.Request) route {
	if rctx == nil || rctx.Routes == nil {
		return route{method: r.Method, identity: r.URL.EscapedPath(), guessed: r.Pattern == ""}
	}
	rt, found := route{method: cmp.Or(rctx.RouteMethod, r.Method)}, chi.NewRouteContext()
	find := func(path string) string {
		found.Reset()
		return rctx.Routes.Find(found, rt.method, path)
	}

	full := routedPath(rctx, r)
	if rt.pattern = find(full); rt.pattern == "" {
		// StripSlashes or CleanPath may be yet to come.
		if rt.pattern, rt.guessed = find(strings.TrimSuffix(full, "/")), true; rt.pattern == "" {
			rt.pattern = find(path.Clean(full))
		}
	}
	// Find cannot see into a router that is wrapped in another handler.
	if strings.HasSuffix(rt.pattern, "*") && len(rctx.RoutePatterns) > 1 {
		if sofar := rctx.RoutePattern(); strings.HasPrefix(sofar, strings.TrimSuffix(rt.pattern, "*")) {
			rt.pattern = sofar
		}
	}
	if rt.pattern == "" {
		rt.identity = r.URL.EscapedPath()
		return rt
	}
	rt.pattern = cmp.Or(strings.TrimSuffix(rt.pattern, "/"), "/") // Route("/c") serves /c and /c/ alike
	rt.identity = identityOf(rt.pattern)
	if len(found.RoutePatterns) > len(rctx.RoutePatterns) {
		rt.ahead = asServed(found, rctx.Routes, rt.method)
	}
	return rt
}

func identityOf(pattern string) string {
	if pattern != "/" {
		pattern = strings.TrimSuffix(pattern, "/")
	}
	return replaceParams(pattern, func(_, rule string) string { return "{" + rule + "}" })
}

// asServed adds to what Find found what only serving the request would.
func asServed(found *chi.Context, routes chi.Routes, method string) *chi.Context {
	found.Routes, found.RouteMethod = routes, method
	mounts := len(found.RoutePatterns) - 1
	for i, name := range found.URLParams.Keys {
		if name == "*" && mounts > 0 && i < len(found.URLParams.Values) {
			found.URLParams.Values[i] = ""
			mounts--
		}
	}
	return found
}

// routedPath returns the whole path as chi routes it. That differs from the
// URL's once a middleware has mended it, and a sub-router knows only its end, so
// the rest is put together again from the patterns that have matched so far.
func routedPath(rctx *chi.Context, r *http.Request) string {
	if len(rctx.RoutePatterns) == 0 {
		return cmp.Or(rctx.RoutePath, r.URL.RawPath, r.URL.Path, "/")
	}
	keys, values := rctx.URLParams.Keys, rctx.URLParams.Values
	take := func(name, _ string) (value string) {
		if i := slices.Index(keys, name); i >= 0 && i < len(values) {
			value, keys, values = values[i], keys[i+1:], values[i+1:]
		}
		return value
	}
	var prefix, last string
	for _, pattern := range rctx.RoutePatterns {
		prefix += strings.TrimSuffix(last, "/")
		pattern, wild := strings.CutSuffix(pattern, "*")
		if last = replaceParams(pattern, take); wild {
			last += take("*", "")
		}
	}
	if rctx.RoutePath == "" || rctx.RoutePath == last { // the last pattern is the handler's own
		return prefix + last
	}
	return prefix + strings.TrimSuffix(last, "/") + rctx.RoutePath
}

// replaceParams rewrites each {name} or {name:regexp}; rule keeps its colon.
func replaceParams(pattern string, with func(name, rule string) string) string {
	if !strings.Contains(pattern, "{") {
		return pattern
	}
	var out strings.Builder
	done := 0
	for start, end := nextParam(pattern, 0); start >= 0; start, end = nextParam(pattern, end) {
		name, _, _ := strings.Cut(pattern[start+1:end-1], ":")
		out.WriteString(pattern[done:start])
		out.WriteString(with(name, pattern[start+1+len(name):end-1]))
		done = end
	}
	return out.String() + pattern[done:]
}

// nextParam finds the next pair of braces, which may hold more. start is -1
// when there is none.
func nextParam(pattern string, from int) (start, end int) {
	for i, depth := from, 0; i < len(pattern); i++ {
		switch {
		case pattern[i] == '{':
			if depth++; depth == 1 {
				start = i
			}
		case pattern[i] == '}' && depth > 0:
			if depth--; depth == 0 {
				return start, i + 1
			}
		}
	}
	return -1, 0
}

// missed reports whether status is a router's own word that there is no route,
// rather than a handler's answer. It is asked once routing is over. A success
// never is: whatever gave it may have acted.
func (rt route) missed(r *http.Request, status int) bool {
	if status < http.StatusBadRequest && status != http.StatusMovedPermanently && status != http.StatusPermanentRedirect {
		return false
	}
	notFound := status == http.StatusNotFound || status == http.StatusMethodNotAllowed
	rctx := chi.RouteContext(r.Context())
	switch {
	case rctx == nil || rctx.Routes == nil:
		return notFound && rt.guessed
	case rt.guessed && resolveRoute(rctx, r).guessed:
		return true
	case !notFound || len(rctx.RoutePatterns) == 0:
		return false
	}
	// Find takes a sub-router's bare prefix for a route, whatever is in it, and
	// likewise all that lies under a mounted handler.
	last := rctx.RoutePatterns[len(rctx.RoutePatterns)-1]
	return rctx.RoutePath == "/" && last != "/" && last != "/*" ||
		strings.HasSuffix(rt.pattern, "*") && rctx.URLParam("*") == ""
}

// serves reports whether path is of this route too.
func (rt route) serves(path string, r *http.Request) bool {
	rctx := chi.RouteContext(r.Context())
	if rt.pattern == "" || rctx == nil || path == r.URL.Path {
		return path == r.URL.Path
	}
	pattern := rctx.Routes.Find(chi.NewRouteContext(), rt.method, path)
	return pattern != "" && identityOf(pattern) == rt.identity
}
