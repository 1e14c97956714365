package chiidem_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"

	"github.com/chiidem/idempotency/chiidem"
)

var protocols = map[string]func(*httptest.Server){
	"HTTP/1.1": (*httptest.Server).Start,
	"HTTP/2.0": func(s *httptest.Server) { s.EnableHTTP2 = true; s.StartTLS() },
}

func passOn(next http.Handler) http.Handler { return next }

func before(do func(http.ResponseWriter, *http.Request)) layer {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
			do(rw, r)
			next.ServeHTTP(rw, r)
		})
	}
}

func timeoutHandler(next http.Handler) http.Handler { return http.TimeoutHandler(next, patience, "") }

// opaque hides all that a writer can do, but from a ResponseController.
type opaque struct{ http.ResponseWriter }

func (o opaque) Unwrap() http.ResponseWriter { return o.ResponseWriter }

type noteKey struct{}

var neighbours = map[string]struct{ outside, inside layer }{
	"alone":                  {passOn, passOn},
	"Compress outside":       {middleware.Compress(1), passOn},
	"Compress inside":        {passOn, middleware.Compress(1)},
	"TimeoutHandler outside": {timeoutHandler, passOn},
	"Timeout inside":         {passOn, middleware.Timeout(patience)},
	"a wrapper outside": {func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) { next.ServeHTTP(opaque{rw}, r) })
	}, passOn},
	"chi's wrapper inside": {passOn, func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
			next.ServeHTTP(middleware.NewWrapResponseWriter(rw, r.ProtoMajor), r)
		})
	}},
	"changes inside": {passOn, before(func(rw http.ResponseWriter, r *http.Request) {
		rw.Header().Set("X-Inner", "1")
		r.RemoteAddr, r.Host, r.Header = "203.0.113.7:1", "shop", r.Header.Clone()
		r.Header.Set("X-Seen", "1")
		*r = *r.WithContext(context.WithValue(r.Context(), noteKey{}, "left"))
	})},
}

// placements serve POST /shops/{shop}/orders/{id} behind layers, which watch
// what goes on inside, and then have the middleware among them.
var placements = map[string]func(h http.Handler, layers ...layer) http.Handler{
	"Use": func(h http.Handler, layers ...layer) http.Handler {
		r := chi.NewRouter()
		r.Use(layers...)
		r.Route("/shops/{shop}", func(r chi.Router) { r.Method("POST", "/orders/{id}", h) })
		return r
	},
	"With": func(h http.Handler, layers ...layer) http.Handler {
		r := chi.NewRouter()
		r.With(layers...).Method("POST", "/shops/{shop}/orders/{id}", h)
		return r
	},
	"ServeMux": func(h http.Handler, layers ...layer) http.Handler {
		mux := http.NewServeMux()
		mux.Handle("POST /shops/{shop}/orders/{id}", h)
		return chi.Chain(layers...).Handler(mux)
	},
}

func has[T any](rw http.ResponseWriter) bool {
	_, ok := rw.(T)
	return ok
}

func routeOf(r *http.Request) string {
	return fmt.Sprintf("%q %q %q %q %q", r.Pattern, r.PathValue("shop"), r.PathValue("id"),
		chi.RouteContext(r.Context()).RoutePattern(), chi.URLParam(r, "id"))
}

func describe(r *http.Request) string {
	_, deadline := r.Context().Deadline()
	return fmt.Sprint(routeOf(r), r.Method, r.URL, r.Proto, r.ContentLength, r.Header, r.Form, r.PostForm, r.Host == "shop",
		strings.HasPrefix(r.RemoteAddr, "203."), r.Context().Value(noteKey{}), r.Context().Err(), deadline)
}

func withoutOurs(header http.Header, more ...string) http.Header {
	header = header.Clone()
	for _, name := range append(more, "Date", "Idempotency-Key") {
		delete(header, name)
	}
	return header
}

// probes are handlers that put what they find out in their response.
var probes = map[string]http.HandlerFunc{
	"the request": func(rw http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		fmt.Fprint(rw, describe(r), string(body), err, withoutOurs(rw.Header()))
	},
	"a form": func(rw http.ResponseWriter, r *http.Request) { fmt.Fprint(rw, r.FormValue("a")) },
	"a limited body": func(rw http.ResponseWriter, r *http.Request) {
		_, err := io.ReadAll(http.MaxBytesReader(nil, r.Body, 1))
		fmt.Fprint(rw, err)
	},
	"the writer": func(rw http.ResponseWriter, _ *http.Request) {
		rc, later := http.NewResponseController(rw), time.Now().Add(patience)
		pushed := errors.New("no Pusher")
		if pusher, ok := rw.(http.Pusher); ok {
			pushed = pusher.Push("/a.css", nil)
		}
		fmt.Fprint(rw, has[http.Flusher](rw), has[http.Hijacker](rw), pushed,
			rc.SetReadDeadline(later), rc.SetWriteDeadline(later), rc.EnableFullDuplex(), errors.Is(rc.Flush(), http.ErrNotSupported))
	},
	"a copy": func(rw http.ResponseWriter, _ *http.Request) {
		n, err := io.Copy(rw, io.LimitReader(strings.NewReader(noise(100)), 50))
		_, _ = io.WriteString(rw, fmt.Sprint(n, err))
	},
	"a panic": func(rw http.ResponseWriter, _ *http.Request) {
		rw.Header().Set("X-Before", "1")
		panic(errBoom)
	},
}

func TestEachSideSeesWhatItWouldWithoutUs(t *testing.T) {
	w := newWorld(t)
	handlers := maps.Clone(probes)
	for name, h := range responses {
		handlers[name] = func(rw http.ResponseWriter, r *http.Request) { h(flushable{rw}, r) }
	}
	// chi's wrappers take a 1xx for the final status, and the server then makes up one.
	delete(handlers, "a 1xx first")
	named := http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) { handlers[r.URL.RawQuery[2:]](rw, r) })
	for name, h := range maps.Clone(handlers) {
		delete(handlers, name)
		handlers[strings.ReplaceAll(name, " ", "-")] = h
	}
	for protocol, start := range protocols {
		for placement, place := range placements {
			for company, n := range neighbours {
				w.run(protocol+", "+placement+", "+company, func(w *world) {
					seen := make(chan string, 1)
					watch := func(next http.Handler) http.Handler {
						return http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
							ww := middleware.NewWrapResponseWriter(rw, r.ProtoMajor)
							defer func() {
								value := recover()
								seen <- fmt.Sprint(describe(r), value, ww.Status(), ww.BytesWritten(), withoutOurs(ww.Header()))
							}()
							next.ServeHTTP(ww, r)
						})
					}
					serve := func(idem layer) site {
						s := w.serveBy(start, place(named, watch, n.outside, idem, n.inside))
						// On HTTP/1.1 some handlers cost their connection, and the next request could go down with it.
						s.Client().Transport.(*http.Transport).DisableKeepAlives = protocol == "HTTP/1.1"
						return s
					}
					without, with := serve(passOn), serve(w.middleware())
					for name := range handlers {
						for _, key := range [][]string{nil, {"Idempotency-Key", name}} {
							headers := append([]string{"Content-Type", formType, "Accept-Encoding", "gzip"}, key...)
							var views [2]string
							for i, s := range []site{without, with} {
								got := s.do("POST", "/shops/7/orders/8?h="+name, "a=1", headers...)
								views[i] = fmt.Sprintf("client: %s %d %.2000q %v %v %v\noutside: %s", got.Proto, got.StatusCode, got.body,
									withoutOurs(got.Header), got.Trailer, got.err, receive(w, "the layer outside", seen))
							}
							if views[0] != views[1] {
								w.Errorf("%s %v without us:\n%s\nwith us:\n%s", name, key, views[0], views[1])
							}
						}
					}
				})
			}
		}
	}
}

// flushable lets a handler that insists on a Flusher run under any writer.
type flushable struct{ http.ResponseWriter }

func (f flushable) Flush() { _ = http.NewResponseController(f.ResponseWriter).Flush() }

func afterwards(look func(*http.Request) string) (layer, <-chan string) {
	seen := make(chan string, 1)
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
			next.ServeHTTP(rw, r)
			seen <- look(r)
		})
	}, seen
}

func TestLayersOutsideSeeTheRouteOfAReplayAndOfARefusal(t *testing.T) {
	w := newWorld(t)
	check := func(w *world, h http.Handler, seen <-chan string, path string) {
		s := w.serve(h)
		s.do("POST", path, "")
		want := <-seen
		same(w, "the pattern is known", strings.Contains(want, "/orders"), true)
		for _, request := range [][2]string{{"k", ""}, {"k", ""}, {"k", "conflict"}, {`"bad`, ""}} {
			s.post(path, request[0], request[1])
			same(w, fmt.Sprint("the route of ", request), <-seen, want)
		}
	}
	for name, mount := range mountings {
		for mode, options := range map[string][]chiidem.Option{"": nil, ", in a transaction": {chiidem.WithTransaction()}} {
			w.run(name+mode, func(w *world) {
				watch, seen := afterwards(routeOf)
				r := chi.NewRouter()
				r.Use(watch)
				mount(r, w.middleware(options...), w.create)
				check(w, r, seen, "/v1/shops/7/orders")
			})
		}
	}
	w.run("StripSlashes inside", func(w *world) {
		watch, seen := afterwards(routeOf)
		check(w, router(w.create, watch, w.middleware(), middleware.StripSlashes), seen, "/orders/7/")
	})
	w.run("ServeMux", func(w *world) {
		watch, seen := afterwards(func(r *http.Request) string { return r.Pattern })
		check(w, placements["ServeMux"](http.HandlerFunc(w.create), watch, w.middleware()), seen, "/shops/7/orders/8")
	})
}

func TestUploadsFilesAreLeftForTheServerToRemove(t *testing.T) {
	w := newWorld(t)
	watch, seen := afterwards(func(r *http.Request) string { return fmt.Sprint(r.MultipartForm != nil) })
	upload("b", "content").on(w.serve(router(func(_ http.ResponseWriter, r *http.Request) { _ = r.ParseMultipartForm(1) }, watch, w.middleware())))
	same(w, "the form is on the request outside", <-seen, "true")
}

func TestWriterHasWhatTheServersHas(t *testing.T) {
	w := newWorld(t)
	for protocol, start := range protocols {
		w.run(protocol, func(w *world) {
			s := w.serveBy(start, router(func(rw http.ResponseWriter, _ *http.Request) {
				fmt.Fprint(rw, has[io.ReaderFrom](rw), has[io.StringWriter](rw), has[interface{ FlushError() error }](rw),
					has[interface{ CloseNotify() <-chan bool }](rw))
			}, w.middleware()))
			s.order().fresh(200, s.do("POST", "/orders", "").body)
		})
	}
	w.run("a hijack through a wrapper is seen", func(w *world) {
		s := w.serve(router(w.first(func(rw http.ResponseWriter, _ *http.Request) {
			if conn, _, err := http.NewResponseController(rw).Hijack(); err == nil {
				fmt.Fprint(conn, "HTTP/1.1 200 OK\r\n\r\nby hand")
				conn.Close()
			}
		}), neighbours["a wrapper outside"].outside, w.middleware(chiidem.WithWait(patience))))
		s.order().fresh(200, "by hand")
		s.wantGone(101)
	})
}
