package page_test

import (
	"context"
	"errors"
	"html"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/ledger/ledgertest"
)

// hostile would run, restyle or reorder the page if it were taken for markup.
const hostile = `"'></title></code><script>document.title='pwned'</script><img src=x onerror=alert(1)>{{.}}&amp;#?` + "\u202e\n"

func acme(*http.Request) string { return "acme" }

type site struct {
	*testing.T
	led  *ledger.Ledger
	db   *sqlx.DB
	page http.Handler
}

func newSite(t *testing.T) *site {
	t.Parallel()
	led, db := ledgertest.New(t, ledger.WithLogger(slog.New(slog.DiscardHandler)))
	return &site{t, led, db, chiidem.ReceiptsPage(led, acme)}
}

type origin string

func (o origin) RequestID() string { return string(o) }
func (origin) Route() string       { return "" }

func refund(order string) ledger.Action {
	return ledger.Action{Tenant: "acme", Key: "refund:" + order, EntityKey: "order:" + order, Name: "refund"}
}

// propose runs a as a plan of one step, whose effect ends with result and err.
func (s *site) propose(a ledger.Action, plan, request string, result any, err error) ledger.Receipt {
	s.Helper()
	receipts, err := s.led.RunPlan(ledger.ContextWithOrigin(s.Context(), origin(request)), plan,
		ledger.CallStep(a, func(context.Context, ledger.Attempt) (any, error) { return result, err }))
	if len(receipts) != 1 {
		s.Fatalf("%s left no receipt: %v", a.Key, err)
	}
	return receipts[0]
}

func (s *site) apply(a ledger.Action) ledger.Receipt {
	s.Helper()
	return s.propose(a, "plan-1", "request-1", map[string]int{"refund_id": 7}, nil)
}

// duplicate gives first n DEDUP receipts, a gap apart, the newest a gap ago.
func (s *site) duplicate(first ledger.Receipt, n int, gap string) {
	s.Helper()
	tx := s.db.MustBegin()
	tx.MustExec(`
		INSERT INTO chiidem_receipts (tenant, id, at, disposition, ok, payload_mismatch, idempotency_key, action, duplicate_of)
		SELECT $1::text, gen_random_uuid(), now() - i * $5::interval, 'DEDUP', true, false, $2::text, 'refund', $3::uuid
		FROM generate_series(1, $4::int) i`, first.Tenant, first.Key, first.ID, n, gap)
	if err := tx.Commit(); err != nil {
		s.Fatal(err)
	}
}

// proposeHostile puts hostile text in every field that the page shows.
func (s *site) proposeHostile() {
	s.Helper()
	a := ledger.Action{Tenant: "acme", Key: hostile, EntityKey: hostile, Name: hostile}
	s.propose(a, hostile, hostile, nil, errors.New(hostile))
	result := []byte(`"<script>alert(1)</script>` + strings.Repeat("é", 5000) + `"`)
	if _, err := s.led.Resolve(s.Context(), "acme", hostile, ledger.Resolution{Applied: true, Result: result, Reason: hostile}); err != nil {
		s.Fatal(err)
	}
	a.Key = "javascript:alert(1)//" + strings.Repeat("W", 230)
	s.propose(a, a.Key, a.Key, nil, errors.New(strings.Repeat("W", 1000)))
}

type answer struct {
	*httptest.ResponseRecorder
	t *testing.T
}

func (s *site) get(query string, status int) answer {
	s.Helper()
	w := httptest.NewRecorder()
	s.page.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/"+query, nil))
	if w.Code != status {
		s.Fatalf("%s: status %d, want %d: %s", query, w.Code, status, answer{w, s.T}.text())
	}
	return answer{w, s.T}
}

var tags = regexp.MustCompile(`(?s)<style>.*?</style>|<[^>]*>`)

// text is what a reader sees, with single spaces.
func (a answer) text() string {
	return strings.Join(strings.Fields(html.UnescapeString(tags.ReplaceAllString(a.Body.String(), " "))), " ")
}

func (a answer) says(texts ...string) answer {
	a.t.Helper()
	for _, text := range texts {
		if !strings.Contains(a.text(), text) {
			a.t.Errorf("%q is missing from: %s", text, a.text())
		}
	}
	return a
}

func (a answer) omits(text string) {
	a.t.Helper()
	if strings.Contains(a.text(), text) {
		a.t.Errorf("%q should not be in: %s", text, a.text())
	}
}

// all returns what the pattern's group matches in the markup, each time.
func (a answer) all(pattern string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(a.Body.String(), -1) {
		found = append(found, html.UnescapeString(match[1]))
	}
	return found
}

func (a answer) receiptIDs() []string { return a.all(`class="id">(.*?)<`) }
