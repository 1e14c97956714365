package deployment

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/localpg"
)

const patience = 2 * time.Minute

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func until(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// start runs a server of the test's own, since these tests need a superuser.
func start(t *testing.T, dir string) *localpg.Server {
	t.Helper()
	server, err := localpg.Start(t.Context(), dir)
	ok(t, err)
	t.Cleanup(func() { server.Close() })
	return server
}

func connect(t *testing.T, dsn string) *sqlx.DB {
	t.Helper()
	db, err := sqlx.Open("postgres", dsn)
	ok(t, err)
	db.SetMaxOpenConns(12)
	db.SetMaxIdleConns(12)
	t.Cleanup(func() { db.Close() })
	return db
}

func open(t *testing.T, db *sqlx.DB, options ...ledger.Option) *ledger.Ledger {
	t.Helper()
	led, err := ledger.Open(t.Context(), db, append(options, ledger.WithLogger(slog.New(slog.DiscardHandler)))...)
	ok(t, err)
	t.Cleanup(func() { led.Close() })
	return led
}

const effectsTable = `CREATE TABLE effects (name text NOT NULL)`

var modes = []string{"transaction", "apply", "call"}

// shop has a route for each mode, whose answer is new on every run of its effect.
type shop struct {
	http.Handler
	mu   sync.Mutex
	mail map[string][]string // by attempt key
}

func newShop(led *ledger.Ledger) *shop {
	r := chi.NewRouter()
	s := &shop{Handler: r, mail: map[string][]string{}}
	insert := func(ctx context.Context, tx *sqlx.Tx) (any, error) {
		_, err := tx.ExecContext(ctx, `INSERT INTO effects VALUES ($1)`, chiidem.Key(ctx))
		return rand.Text(), err
	}
	route := func(mode string, act func(context.Context, ledger.Action) (any, error), options ...chiidem.Option) {
		r.With(chiidem.Middleware(led, chiidem.SingleTenant, options...)).Post("/"+mode, func(w http.ResponseWriter, r *http.Request) {
			key := chiidem.Key(r.Context())
			answer, err := act(r.Context(), ledger.Action{Tenant: "global", Key: key, EntityKey: key, Name: mode})
			if err != nil {
				chiidem.WriteError(w, r, errors.Join(err, ledger.ErrUnavailable))
				return
			}
			fmt.Fprintf(w, "%s", answer)
		})
	}
	route("transaction", func(ctx context.Context, _ ledger.Action) (any, error) {
		return insert(ctx, chiidem.Tx(ctx))
	}, chiidem.WithTransaction())
	route("apply", func(ctx context.Context, a ledger.Action) (any, error) {
		receipt, err := led.Apply(ctx, a, insert)
		return receipt.Result, err
	})
	route("call", func(ctx context.Context, a ledger.Action) (any, error) {
		receipt, err := led.Call(ctx, a, s.send, ledger.WithReconcile(s.ask))
		return receipt.Result, err
	})
	return s
}

func (s *shop) send(_ context.Context, attempt ledger.Attempt) (any, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	id := rand.Text()
	s.mail[attempt.Key] = append(s.mail[attempt.Key], id)
	return id, nil
}

func (s *shop) ask(_ context.Context, attempt ledger.Attempt) (any, bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if sent := s.mail[attempt.Key]; len(sent) > 0 {
		return sent[0], true, nil
	}
	return nil, false, nil
}

func post(h http.Handler, target, key, body string) *httptest.ResponseRecorder {
	r, w := httptest.NewRequest(http.MethodPost, target, strings.NewReader(body)), httptest.NewRecorder()
	r.Header.Set("Idempotency-Key", key)
	h.ServeHTTP(w, r)
	return w
}
