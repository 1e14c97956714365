package deployment

import (
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/go-chi/chi/v5"
	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/migrations"
)

// Every release must pass this file's test unchanged. testdata/v1.sql is
// pg_dump's copy of what the first one wrote, under a TTL of 200 years.

func restore(t *testing.T, dump string) *ledger.Ledger {
	dsn := start(t, "").DSN()
	script, err := os.ReadFile(dump)
	ok(t, err)
	connect(t, dsn).MustExec(string(script))
	db := connect(t, dsn) // the dump has changed the other pool's search_path
	ok(t, migrations.Up(t.Context(), db.DB))
	return open(t, db)
}

func TestWhatTheFirstReleaseStoredStillWorks(t *testing.T) {
	t.Parallel()
	led := restore(t, "testdata/v1.sql")
	t.Run("replays", func(t *testing.T) { checkReplays(t, led) })
	t.Run("lists", func(t *testing.T) { checkReceipts(t, led) })
	t.Run("dedups", func(t *testing.T) { checkActions(t, led) })
}

func storedRoutes(led *ledger.Ledger, handler http.HandlerFunc, options ...chiidem.Option) http.Handler {
	with := func(more ...chiidem.Option) func(http.Handler) http.Handler {
		return chiidem.Middleware(led, func(*http.Request) string { return "ac:mé" }, append(more, options...)...)
	}
	r := chi.NewRouter()
	r.With(with()).Post("/orders/{id}", handler)
	r.With(with(chiidem.WithTenantScope())).Post("/tenant", handler)
	r.With(with(chiidem.WithUserScope(func(*http.Request) string { return "u1" }))).Post("/user", handler)
	r.With(with(chiidem.WithWithheldResponses())).Post("/secret", handler)
	return r
}

const storedBody = `{"total":1.50,"items":["é"]}`

func checkReplays(t *testing.T, led *ledger.Ledger) {
	h := storedRoutes(led, func(w http.ResponseWriter, r *http.Request) {
		if !chiidem.IsTakeover(r.Context()) {
			t.Errorf("%s ran again", r.URL)
		}
		_, _ = io.WriteString(w, "taken over")
	})
	for _, retry := range [][2]string{
		{"/orders/7?a=1&b=2", storedBody}, {"/orders/7?b=2&a=1", `{"items":["\u00e9"], "total":1.5}`},
		{"/tenant", storedBody}, {"/user", storedBody},
	} {
		w := post(h, retry[0], "k:1", retry[1])
		path, _, _ := strings.Cut(retry[0], "?")
		if w.Code != http.StatusCreated || w.Body.String() != "\x00\xff"+path || !slices.Equal(w.Header()["Link"], []string{"<a>", "<b>"}) ||
			w.Result().Trailer.Get("Checksum") != "42" || w.Header().Get("Idempotency-Replayed") != "true" {
			t.Errorf("%s: %d %v %q", retry[0], w.Code, w.Header(), w.Body)
		}
	}
	for _, c := range []struct {
		target, key string
		want        int
	}{{"/orders/8", "k:1", http.StatusConflict}, {"/secret", "k:1", http.StatusGone}, {"/orders/9", "crashed", http.StatusOK}} {
		if w := post(h, c.target, c.key, storedBody); w.Code != c.want {
			t.Errorf("%s: %d %s", c.target, w.Code, w.Body)
		}
	}
}

func checkReceipts(t *testing.T, led *ledger.Ledger) {
	var got []string
	for q := (ledger.Query{Tenant: "ac:mé", PlanID: "plan-1", Limit: 2}); ; {
		page, err := led.Receipts(t.Context(), q)
		ok(t, err)
		for _, r := range page.Receipts {
			got = append(got, strings.TrimSpace(r.Key+" "+string(r.Disposition)+" "+string(r.Result)+r.Error))
		}
		if q.Cursor = page.NextCursor; q.Cursor == "" {
			break
		}
	}
	want := []string{
		"unsure UNKNOWN timeout", "declined FAILED declined", `mail APPLIED "m-1"`,
		`refund DEDUP {"cents":500}`, `refund APPLIED {"cents":500}`,
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func storedAction(key, payload string) ledger.Action {
	return ledger.Action{Tenant: "ac:mé", Key: key, EntityKey: "order:7", Name: "act", Payload: []byte(payload), Strict: true}
}

func checkActions(t *testing.T, led *ledger.Ledger) {
	for _, c := range []struct {
		key, payload string
		want         ledger.Disposition
		result       string
	}{
		{"refund", storedBody, ledger.Dedup, `{"cents":500}`},
		{"refund", `{"items":["é"],"total":1.5}`, ledger.Dedup, `{"cents":500}`},
		{"refund", `{}`, ledger.Conflict, ""},
		{"mail", storedBody, ledger.Dedup, `"m-1"`},
		{"declined", storedBody, ledger.Applied, `"now"`},
		{"unsure", storedBody, ledger.Unknown, ""},
	} {
		r, err := led.Apply(t.Context(), storedAction(c.key, c.payload), func(context.Context, *sqlx.Tx) (any, error) { return "now", nil })
		if r.Disposition != c.want || string(r.Result) != c.result {
			t.Errorf("%s with %s: %q %s, %v", c.key, c.payload, r.Disposition, r.Result, err)
		}
	}

	// The other side knows the unsure attempt by this key.
	const attemptKey = "a10e27e6-785c-8ea3-a1b8-91ad5462c37d"
	r, err := led.Call(t.Context(), storedAction("unsure", storedBody),
		func(context.Context, ledger.Attempt) (any, error) { return nil, errors.New("sent again") },
		ledger.WithReconcile(func(_ context.Context, a ledger.Attempt) (any, bool, error) { return nil, a.Key == attemptKey, nil }))
	if r.Disposition != ledger.Applied {
		t.Errorf("reconcile: %q, %v", r.Disposition, err)
	}
}
