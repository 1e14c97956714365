package chiidem_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"

	"github.com/chiidem/idempotency/chiidem"
)

type layer = func(http.Handler) http.Handler

// tenantOf unescapes, so that a test can send any bytes as a tenant.
func tenantOf(r *http.Request) string {
	tenant, _ := url.QueryUnescape(r.Header.Get("Tenant"))
	return tenant
}

// create answers 201 with the number of its run.
func (w *world) create(rw http.ResponseWriter, _ *http.Request) {
	rw.Header().Set("Content-Type", "text/plain")
	rw.WriteHeader(http.StatusCreated)
	fmt.Fprint(rw, "run ", w.runs.Add(1))
}

// first has h serve the first run, and create the later ones.
func (w *world) first(h http.HandlerFunc) http.HandlerFunc {
	return func(rw http.ResponseWriter, r *http.Request) {
		if w.runs.CompareAndSwap(0, 1) {
			h(rw, r)
		} else {
			w.create(rw, r)
		}
	}
}

func answer(status int, body string) http.HandlerFunc {
	return func(rw http.ResponseWriter, _ *http.Request) {
		rw.WriteHeader(status)
		fmt.Fprint(rw, body)
	}
}

// gate stops a handler until the test lets it go on.
type gate struct {
	reached chan context.Context
	opened  chan struct{}
	open    func()
}

func (w *world) gate() *gate {
	g := &gate{reached: make(chan context.Context, 1), opened: make(chan struct{})}
	g.open = sync.OnceFunc(func() { close(g.opened) })
	context.AfterFunc(w.Context(), g.open)
	return g
}

func (g *gate) wait(r *http.Request) {
	g.reached <- r.Context()
	<-g.opened
}

func (g *gate) then(h http.HandlerFunc) http.HandlerFunc {
	return func(rw http.ResponseWriter, r *http.Request) {
		g.wait(r)
		h(rw, r)
	}
}

// recoverer is chi's, without the stack on standard error.
func recoverer(next http.Handler) http.Handler {
	return http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		middleware.Recoverer(next).ServeHTTP(rw, middleware.WithLogEntry(r, quietEntry{}))
	})
}

type quietEntry struct{ middleware.LogEntry }

func (quietEntry) Panic(any, []byte) {}

// site is a server on loopback, and a client that adds nothing of its own.
type site struct {
	*httptest.Server
	w *world
}

func (w *world) serve(h http.Handler) site { return w.serveBy((*httptest.Server).Start, h) }

func (w *world) serveBy(start func(*httptest.Server), h http.Handler) site {
	s := httptest.NewUnstartedServer(h)
	s.Config.ErrorLog = log.New(io.Discard, "", 0)
	start(s)
	w.Cleanup(s.Close)
	transport := s.Client().Transport.(*http.Transport)
	transport.DisableCompression, transport.DisableKeepAlives = true, true
	s.Client().Timeout = patience
	s.Client().CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return site{s, w}
}

func router(h http.HandlerFunc, layers ...layer) http.Handler {
	r := chi.NewRouter()
	r.Use(layers...)
	r.Handle("/orders", h)
	r.Handle("/orders/{id}", h)
	return r
}

// orders serves h on /orders and /orders/{id}, behind the middleware.
func (w *world) orders(h http.HandlerFunc, options ...chiidem.Option) site {
	return w.serve(router(h, w.middleware(options...)))
}

// request makes a request of the world's tenant. headers are names and values.
func (s site) request(method, target string, body io.Reader, headers ...string) *http.Request {
	r, err := http.NewRequestWithContext(s.w.Context(), method, s.URL+target, body)
	if err != nil {
		panic(err)
	}
	for i := 0; i < len(headers); i += 2 {
		r.Header.Add(headers[i], headers[i+1])
	}
	if r.Header["Tenant"] == nil {
		r.Header.Set("Tenant", s.w.tenant)
	}
	return r
}

func (s site) send(r *http.Request) reply {
	response, err := s.Client().Do(r)
	if err != nil {
		return reply{w: s.w, Response: &http.Response{}, err: err}
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return reply{s.w, response, string(body), err}
}

func (s site) do(method, target, body string, headers ...string) reply {
	return s.send(s.request(method, target, strings.NewReader(body), headers...))
}

func (s site) post(target, key, body string, headers ...string) reply {
	return s.do(http.MethodPost, target, body, append([]string{"Idempotency-Key", key}, headers...)...)
}

// order sends the one request that most tests repeat.
func (s site) order(headers ...string) reply { return s.post("/orders", "k", "{}", headers...) }

// start sends an order and returns once its handler is at g.
func (s site) start(g *gate) (ctx context.Context, finish func() reply) {
	s.w.Helper()
	done := make(chan reply, 1)
	go func() { done <- s.order() }()
	select {
	case ctx = <-g.reached:
	case early := <-done:
		s.w.Fatalf("the handler was not reached: %v", early)
	}
	return ctx, func() reply {
		g.open()
		return <-done
	}
}

func receive[T any](w *world, what string, from <-chan T) (value T) {
	w.Helper()
	select {
	case value = <-from:
	case <-time.After(patience):
		w.Fatalf("gave up waiting for %s", what)
	}
	return value
}

type reply struct {
	w *world
	*http.Response
	body string
	err  error
}

func (r reply) String() string {
	return fmt.Sprintf("%d %.300q %v, error %v", r.StatusCode, r.body, r.Header, r.err)
}

func (r reply) isReplay() bool { return r.Header.Get("Idempotency-Replayed") == "true" }

func (r reply) want(replayed bool, status int, body string) reply {
	r.w.Helper()
	if r.err != nil || r.isReplay() != replayed || r.StatusCode != status || r.body != body {
		r.w.Fatalf("got %v\nwant %d %.300q, replayed %t", r, status, body, replayed)
	}
	return r
}

func (r reply) fresh(status int, body string) reply {
	r.w.Helper()
	return r.want(false, status, body)
}

func (r reply) replayed(status int, body string) reply {
	r.w.Helper()
	return r.want(true, status, body)
}

// has checks all of a header's values; with none, that it is absent.
func (r reply) has(name string, values ...string) reply {
	r.w.Helper()
	same(r.w, name, fmt.Sprintf("%q", r.Header.Values(name)), fmt.Sprintf("%q", values))
	return r
}

type errorBody struct {
	Type, Code, Message string
	DocURL              string `json:"doc_url"`
	RequestID           string `json:"request_id"`
	OriginalStatus      int    `json:"original_status"`
}

// refused checks for an error whose message holds each of words.
func (r reply) refused(status int, code string, words ...string) errorBody {
	r.w.Helper()
	var envelope struct{ Error errorBody }
	err := json.Unmarshal([]byte(r.body), &envelope)
	if err != nil || r.StatusCode != status || envelope.Error.Code != code || r.isReplay() {
		r.w.Fatalf("got %v\nwant %d %s", r, status, code)
	}
	for _, word := range words {
		if !strings.Contains(envelope.Error.Message, word) {
			r.w.Fatalf("the message %q does not say %q", envelope.Error.Message, word)
		}
	}
	return envelope.Error
}
