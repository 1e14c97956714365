package chiidem

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/go-chi/chi/v5"
)

// as returns the identity and the path that r would have had on a route with
// pattern, which is that of [WithRoute]. The path stays its own unless all that
// it says has a place in pattern, so that two requests are never taken for one.
func (rt route) as(pattern string, r *http.Request) (identity, path string) {
	path = r.URL.EscapedPath()
	if pattern == "" {
		return rt.identity, path
	}
	identity = identityOf(pattern)
	if identity == rt.identity {
		return identity, path
	}

	own, valueOf := rt.pattern, r.PathValue
	if rt.ahead != nil {
		valueOf = rt.ahead.URLParam
	}
	outsideChi := chi.RouteContext(r.Context()) == nil
	if at := strings.IndexByte(r.Pattern, '/'); outsideChi && at >= 0 {
		own = r.Pattern[at:] // after its method and host
	}
	names, wanted := slices.Collect(paramNames(own)), slices.Collect(paramNames(pattern))
	fill := func(pattern string, names []string) string {
		take := func(name, _ string) (value string) {
			if name != "$" {
				value, names = valueOf(names[0]), names[1:]
			}
			return value
		}
		pattern, wild := strings.CutSuffix(pattern, "*")
		if pattern = replaceParams(pattern, take); wild {
			pattern += take("*", "")
		}
		if r.URL.RawPath != "" { // which chi then routed by
			return pattern
		}
		return (&url.URL{Path: pattern}).EscapedPath()
	}
	if own == "" || len(names) != len(wanted) || strings.TrimSuffix(fill(own, names), "/") != strings.TrimSuffix(path, "/") {
		return identity, path
	}
	if slices.Equal(slices.Sorted(slices.Values(names)), slices.Sorted(slices.Values(wanted))) {
		names = wanted // by name, in case they have changed places
	}
	if path = fill(pattern, names); outsideChi {
		identity = path
	}
	return identity, path
}

// isPattern reports whether chi would take pattern for a route's.
func isPattern(pattern string) (ok bool) {
	defer func() { _ = recover() }()
	chi.NewRouter().Post(pattern, http.NotFound)
	return true
}
