package conventions_test

import (
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/chiidem/retry"
	"github.com/chiidem/idempotency/ledger"
)

// conventions has each recipe, and its status for a replayed 201, a different
// request, a strict action's conflict and the attempt after a 500.
var conventions = []struct {
	name                                   string
	recipe                                 []chiidem.Option
	replayed, mismatch, conflict, after500 int
}{
	{"defaults", nil, 201, 409, 409, 201},
	{"Fibric", fibric, 200, 409, 409, 201},
	{"FullStackHero", fullStackHero, 201, 201, 409, 201},
	{"UUID and 422", uuidAnd422, 201, 422, 422, 201},
	{"Appstrate", appstrate, 201, 409, 409, 201},
	{"Strict payments", strictPayments, 201, 409, 409, 201},
	{"IETF draft", ietfDraft, 201, 422, 422, 201},
	{"Stripe", impatient(stripe), 201, 400, 400, 500},
	{"Stripe v2", impatient(stripeV2), 201, 400, 400, 201},
}

// only lets servers share a ledger.
func only(tenant string) chiidem.TenantFunc { return func(*http.Request) string { return tenant } }

// gateway notes each status on its way to the retrying client. It puts
// Retry-After on every response or on none, so that it cannot be the clue.
type gateway struct {
	base       http.RoundTripper
	retryAfter []string
	statuses   []int
	after      func()
}

func (g *gateway) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := g.base.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	g.statuses = append(g.statuses, resp.StatusCode)
	resp.Header["Retry-After"] = g.retryAfter
	if g.after != nil {
		g.after()
	}
	return resp, nil
}

func TestTheClientRetriesWhatWillPassAndNeverAConflict(t *testing.T) {
	t.Parallel()
	led := newLedger(t)
	for _, c := range conventions {
		for mode, retryAfter := range map[string][]string{"with Retry-After": {"0"}, "without": nil} {
			t.Run(c.name+" "+mode, func(t *testing.T) {
				a := serve(t, led, only(t.Name()), c.recipe)
				retrying := func(request call, after func(), want ...int) reply {
					t.Helper()
					g := &gateway{base: a.server.Client().Transport, retryAfter: retryAfter, after: after}
					request.via = retry.New(g, retry.WithBackoff(time.Millisecond))
					r := a.send(request)
					if !slices.Equal(g.statuses, want) {
						t.Errorf("the attempts got %v, want %v", g.statuses, want)
					}
					return r
				}

				finish := a.start(call{key: key})
				retrying(call{key: key}, finish, 409, c.replayed).from(1)

				mismatch := call{key: key, body: different}
				if got, want := retrying(mismatch, nil, c.mismatch), a.send(mismatch); len(got.body) != len(want.body) {
					t.Errorf("the caller got %q of a body like %q", got.body, want.body)
				}

				a.failNext(ledger.ErrEntityLocked)
				retrying(call{}, nil, 409, 201).from(3)

				a.failNext(ledger.ErrUnavailable)
				retrying(call{}, nil, 503, 201).from(5)

				a.answerNext(500)
				retrying(call{}, nil, 500, c.after500)

				a.failNext(ledger.ErrConflict)
				retrying(call{}, nil, c.conflict)

				a.failNext(ledger.ErrOutcomeUnknown)
				retrying(call{}, nil, 409)

				a.withholdNext()
				secret := call{key: uuid.NewString()}
				a.send(secret).is(201)
				retrying(secret, nil, 410)
			})
		}
	}
}
