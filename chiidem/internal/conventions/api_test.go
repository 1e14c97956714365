package conventions_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/ledgertest"
)

const (
	key        = "8e03978e-40d5-43e8-bc93-6894a57f9324"
	payment    = `{"amount":10.50,"currency":"EUR","destination":"d1"}`
	reordered  = `{"destination":"d1", "currency":"EUR", "amount":10.5}`
	different  = `{"amount":99,"currency":"EUR","destination":"d1"}`
	requestID  = "req-1"
	docs       = "https://docs.example.com/errors/"
	keyHeader  = "Idempotency-Key"
	replayMark = "Idempotency-Replayed"
)

// api serves one recipe at /orders and /refunds, and the same handler without it
// at /plain. The handler answers with the number of its run.
type api struct {
	t      *testing.T
	server *httptest.Server
	runs   atomic.Int32
	// next holds what the coming runs do first. True means that it has answered.
	next chan func(http.ResponseWriter, *http.Request) bool
}

func tenantOf(r *http.Request) string { return r.Header.Get("Tenant") }

func newLedger(t *testing.T) *ledger.Ledger {
	t.Helper()
	led, _ := ledgertest.New(t, ledger.WithLogger(slog.New(slog.DiscardHandler)), ledger.WithTimeout(time.Minute))
	return led
}

// impatient shows what a recipe answers once its wait is over.
func impatient(recipe []chiidem.Option) []chiidem.Option {
	return append(slices.Clone(recipe), chiidem.WithWait(0))
}

func newAPI(t *testing.T, recipe []chiidem.Option) *api {
	t.Helper()
	return serve(t, newLedger(t), tenantOf, recipe)
}

func serve(t *testing.T, led *ledger.Ledger, tenant chiidem.TenantFunc, recipe []chiidem.Option) *api {
	a := &api{t: t, next: make(chan func(http.ResponseWriter, *http.Request) bool, 8)}
	r := chi.NewRouter()
	r.Use(stripeRequestID)
	idempotent := chiidem.Middleware(led, tenant, recipe...)
	r.With(idempotent).Handle("/orders", a)
	r.With(idempotent).Handle("/refunds", a)
	r.Handle("/plain", a)
	a.server = httptest.NewServer(r)
	t.Cleanup(a.server.Close)
	return a
}

func (a *api) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	run := a.runs.Add(1)
	select {
	case first := <-a.next:
		if first(w, r) {
			return
		}
	default:
	}
	w.WriteHeader(http.StatusCreated)
	fmt.Fprintf(w, `{"run":%d}`, run)
}

func (a *api) answerNext(status int) {
	a.next <- func(w http.ResponseWriter, _ *http.Request) bool {
		w.WriteHeader(status)
		return true
	}
}

func (a *api) withholdNext() {
	a.next <- func(_ http.ResponseWriter, r *http.Request) bool {
		chiidem.Withhold(r.Context())
		return false
	}
}

func (a *api) failNext(err error) {
	a.next <- func(w http.ResponseWriter, r *http.Request) bool {
		chiidem.WriteError(w, r, err)
		return true
	}
}

// start leaves c running in its handler. finish waits for its response.
func (a *api) start(c call) (finish func()) {
	entered, release, done := make(chan struct{}), make(chan struct{}), make(chan struct{})
	a.next <- func(http.ResponseWriter, *http.Request) bool {
		close(entered)
		<-release
		return false
	}
	go func() {
		defer close(done)
		a.send(c).is(http.StatusCreated)
	}()
	finish = sync.OnceFunc(func() {
		close(release)
		<-done
	})
	a.t.Cleanup(finish)
	select {
	case <-entered:
	case <-done:
		a.t.Fatal("the first request never reached its handler")
	}
	return finish
}

// call is a request. Its zero value is acme's POST of payment to /orders, without a key.
type call struct {
	method, path, tenant, key, body string
	anonymous                       bool
	via                             http.RoundTripper
}

type reply struct {
	t      *testing.T
	status int
	header http.Header
	body   string
}

func (a *api) send(c call) reply {
	a.t.Helper()
	req := httptest.NewRequest(cmp.Or(c.method, "POST"), a.server.URL+cmp.Or(c.path, "/orders"), strings.NewReader(cmp.Or(c.body, payment)))
	req.RequestURI = ""
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set(middleware.RequestIDHeader, requestID)
	if !c.anonymous {
		req.Header.Set("Tenant", cmp.Or(c.tenant, "acme"))
	}
	if c.key != "" {
		req.Header.Set(keyHeader, c.key)
	}
	resp, err := cmp.Or(c.via, a.server.Client().Transport).RoundTrip(req)
	if err != nil {
		a.t.Error(err)
		return reply{t: a.t}
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		a.t.Error(err)
	}
	return reply{a.t, resp.StatusCode, resp.Header, string(body)}
}

func (r reply) is(status int) reply {
	r.t.Helper()
	if r.status != status {
		r.t.Errorf("status %d, want %d: %s", r.status, status, r.body)
	}
	return r
}

// from checks which run of the handler made the body.
func (r reply) from(run int) reply {
	r.t.Helper()
	if want := fmt.Sprintf(`{"run":%d}`, run); r.body != want {
		r.t.Errorf("body %s, want %s", r.body, want)
	}
	return r
}

func (r reply) has(name, value string) reply {
	r.t.Helper()
	if got := r.header.Get(name); got != value {
		r.t.Errorf("%s is %q, want %q", name, got, value)
	}
	return r
}

// members are a JSON body's leaves by path. someText stands for any string but "".
type members map[string]any

const someText = "(some text)"

// says checks that the body has these members and no others.
func (r reply) says(want members) reply {
	r.t.Helper()
	var body any
	if err := json.Unmarshal([]byte(r.body), &body); err != nil {
		r.t.Errorf("body %q: %v", r.body, err)
	}
	got := members{}
	got.add("", body)
	for path, value := range got {
		if text, _ := value.(string); text != "" && want[path] == someText {
			got[path] = someText
		}
	}
	if fmt.Sprintf("%#v", got) != fmt.Sprintf("%#v", want) {
		r.t.Errorf("body has\n%#v, want\n%#v", got, want)
	}
	return r
}

func (m members) add(path string, value any) {
	switch value := value.(type) {
	case map[string]any:
		for name, member := range value {
			m.add(path+"."+name, member)
		}
	case []any:
		for i, item := range value {
			m.add(path+"."+strconv.Itoa(i), item)
		}
	default:
		m[path] = value
	}
}
