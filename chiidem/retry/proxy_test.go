package retry_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/jmoiron/sqlx"
	"github.com/lib/pq"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/chiidem/retry"
	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/ledgertest"
)

// fault is what the proxy does with the shop's response, which it has in full.
type fault func(w http.ResponseWriter, resp *http.Response, body []byte)

func deliver(w http.ResponseWriter, resp *http.Response, body []byte) {
	maps.Copy(w.Header(), resp.Header)
	w.WriteHeader(resp.StatusCode)
	_, _ = w.Write(body)
}

func drop(http.ResponseWriter, *http.Response, []byte) { panic(http.ErrAbortHandler) }

func cut(w http.ResponseWriter, resp *http.Response, body []byte) {
	deliver(w, resp, body[:len(body)/2])
	_ = http.NewResponseController(w).Flush()
	panic(http.ErrAbortHandler)
}

func badGateway(w http.ResponseWriter, _ *http.Response, _ []byte) {
	w.WriteHeader(http.StatusBadGateway)
}

// plan is the faults that come before a delivery.
type plan chan fault

func planOf(faults ...fault) plan {
	p := make(plan, len(faults))
	for _, f := range faults {
		p <- f
	}
	return p
}

func (p plan) next() fault {
	select {
	case f := <-p:
		return f
	default:
		return deliver
	}
}

// shop is a server with the middleware, behind a proxy. Each run of its handler
// is a row in payments, and answers with that row.
type shop struct {
	db    *sqlx.DB
	proxy *httptest.Server
	// during, if set, is called by the handler after its effect.
	during func()
}

func newShop(t *testing.T, next func(key string) fault) *shop {
	led, db := ledgertest.New(t, ledger.WithTimeout(time.Minute))
	db.MustExec(`CREATE TABLE payments (id int NOT NULL, body text NOT NULL)`)
	s, runs := &shop{db: db}, new(atomic.Int32)

	router := chi.NewRouter()
	router.Use(chiidem.Middleware(led, chiidem.SingleTenant, chiidem.WithRetryAfter(time.Second)))
	router.Post("/", func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		id := runs.Add(1)
		// Without parameters, it passes a pooler too.
		insert := fmt.Sprintf(`INSERT INTO payments VALUES (%d, %s)`, id, pq.QuoteLiteral(string(body)))
		if _, err := db.ExecContext(r.Context(), insert); err != nil {
			t.Error(err)
		}
		if s.during != nil {
			s.during()
		}
		w.WriteHeader(http.StatusCreated)
		fmt.Fprintf(w, `{"id":%d,"payment":%s}`, id, body)
	})
	origin := serve(t, router.ServeHTTP)

	s.proxy = serve(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		forward := request(t.Context(), r.Method, origin.URL, bytes.NewReader(body))
		forward.Header = r.Header
		resp, err := origin.Client().Do(forward)
		if err != nil {
			t.Error(err)
			return
		}
		defer resp.Body.Close()
		body, _ = io.ReadAll(resp.Body)
		next(r.Header.Get(keyHeader))(w, resp, body)
	})
	return s
}

// transport opens a connection for each attempt, or net/http would hide a drop
// by sending again itself.
func transport() *http.Transport { return &http.Transport{DisableKeepAlives: true} }

func (s *shop) wantPayments(t *testing.T, want int) {
	t.Helper()
	var rows, different int
	if err := s.db.QueryRow(`SELECT count(*), count(DISTINCT body) FROM payments`).Scan(&rows, &different); err != nil {
		t.Fatal(err)
	}
	if rows != want || different != want {
		t.Errorf("%d effects of %d payments, want %d of each", rows, different, want)
	}
}

func TestALostResponseHasOneEffectAndTheCallerGetsIt(t *testing.T) {
	t.Parallel()
	faults := planOf(drop, cut, badGateway, drop)
	s := newShop(t, func(string) fault { return faults.next() })
	base := &counter{base: transport()}

	resp, body := send(t, retry.New(base, retry.WithBackoff(time.Millisecond)), post(t.Context(), s.proxy.URL), 201)
	if want := `{"id":1,"payment":` + payment + `}`; body != want || resp.Header.Get("Idempotency-Replayed") != "true" || base.attempts != 5 {
		t.Errorf("attempt %d got %s with %v, want the fifth to replay %s", base.attempts, body, resp.Header, want)
	}
	s.wantPayments(t, 1)
}

func TestARetryThatOvertakesTheFirstAttemptWaitsForIt(t *testing.T) {
	t.Parallel()
	refused := make(chan struct{})
	noteRefusal := sync.OnceFunc(func() { close(refused) })
	s := newShop(t, func(string) fault {
		return func(w http.ResponseWriter, resp *http.Response, body []byte) {
			if resp.StatusCode == http.StatusConflict {
				noteRefusal()
			}
			deliver(w, resp, body)
		}
	})
	s.during = func() {
		s.proxy.CloseClientConnections()
		select {
		case <-refused:
		case <-time.After(time.Minute):
			t.Error("no retry came while the handler ran")
		}
	}

	resp, body := send(t, retry.New(transport(), retry.WithAttempts(60)), post(t.Context(), s.proxy.URL), 201)
	if !strings.HasPrefix(body, `{"id":1,`) || resp.Header.Get("Idempotency-Replayed") != "true" {
		t.Errorf("got %s with %v, want a replay of the first run", body, resp.Header)
	}
	s.wantPayments(t, 1)
}

func TestEveryCallerGetsItsOwnAnswerThroughABadProxy(t *testing.T) {
	t.Parallel()
	const callers = 60
	random, plans := rand.New(rand.NewPCG(3, 4)), map[string]plan{}
	for i := range callers {
		var faults []fault
		for range random.IntN(5) {
			faults = append(faults, []fault{drop, cut, badGateway}[random.IntN(3)])
		}
		plans[retry.Key("payment", fmt.Sprint(i))] = planOf(faults...)
	}
	s := newShop(t, func(key string) fault { return plans[key].next() })
	// Connections are kept here, so net/http's own resends join in.
	client := &http.Client{Transport: retry.New(s.proxy.Client().Transport, retry.WithBackoff(time.Millisecond))}

	var calls sync.WaitGroup
	for key, faults := range plans {
		calls.Go(func() {
			req := request(t.Context(), "POST", s.proxy.URL, strings.NewReader(`"`+key+`"`))
			req.Header.Set(keyHeader, key)
			resp, err := client.Do(req)
			if err != nil {
				t.Error(err)
				return
			}
			defer resp.Body.Close()
			var got struct{ Payment string }
			if err := json.NewDecoder(resp.Body).Decode(&got); err != nil || got.Payment != key || len(faults) > 0 {
				t.Errorf("%s got %d %+v, %v, with %d faults to come", key, resp.StatusCode, got, err, len(faults))
			}
		})
	}
	calls.Wait()
	s.wantPayments(t, callers)
}
