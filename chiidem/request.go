package chiidem

import (
	"context"
	"iter"
	"net/http"
	"reflect"
	"strings"
)

// carryBack puts on r what the layers inside left on inner, the copy that was
// made to give them ctx. It writes only what they changed, since a layer outside
// may be reading the rest.
func carryBack(r, inner *http.Request, ctx context.Context) { //nolint:revive // ctx is compared, not obeyed
	if r.Pattern != inner.Pattern {
		r.Pattern = inner.Pattern
		for name := range paramNames(inner.Pattern) {
			if value := inner.PathValue(name); value != r.PathValue(name) {
				r.SetPathValue(name, value)
			}
		}
	}
	carry(&r.Method, inner.Method)
	carry(&r.URL, inner.URL)
	carry(&r.Host, inner.Host)
	carry(&r.RemoteAddr, inner.RemoteAddr)
	carry(&r.RequestURI, inner.RequestURI)
	carry(&r.ContentLength, inner.ContentLength)
	carry(&r.Close, inner.Close)
	carry(&r.TLS, inner.TLS)
	carry(&r.MultipartForm, inner.MultipartForm) // net/http removes its files
	carryMap(&r.Header, inner.Header)
	carryMap(&r.Form, inner.Form)
	carryMap(&r.PostForm, inner.PostForm)
	if !isSame(r.Body, inner.Body) {
		r.Body = inner.Body
	}
	if !isSame(inner.Context(), ctx) { // replaced in place, as go-chi/render does
		*r = *r.WithContext(&leftValues{r.Context(), context.WithoutCancel(inner.Context())})
	}
}

func carry[T comparable](to *T, from T) {
	if *to != from {
		*to = from
	}
}

func carryMap[M ~map[string][]string](to *M, from M) {
	if reflect.ValueOf(*to).UnsafePointer() != reflect.ValueOf(from).UnsafePointer() {
		*to = from
	}
}

// isSame is a == b, and false where that would panic.
func isSame[T comparable](a, b T) (same bool) {
	defer func() { _ = recover() }()
	return a == b
}

// leftValues is a context from outside, with the values of one from inside.
type leftValues struct {
	context.Context
	values context.Context
}

func (c *leftValues) Value(key any) any {
	if value := c.values.Value(key); value != nil {
		return value
	}
	return c.Context.Value(key)
}

// paramNames lists the parameters of a pattern of chi's or of [http.ServeMux].
func paramNames(pattern string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for start, end := nextParam(pattern, 0); start >= 0; start, end = nextParam(pattern, end) {
			name, _, _ := strings.Cut(pattern[start+1:end-1], ":")
			if name != "$" && !yield(strings.TrimSuffix(name, "...")) {
				return
			}
		}
		if strings.HasSuffix(pattern, "*") {
			yield("*")
		}
	}
}
