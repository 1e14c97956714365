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

// attempts notes each status on its way to the retrying client, and saves it the wait.
type attempts struct {
	base     http.RoundTripper
	statuses []int
	after    func()
}

func (a *attempts) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := a.base.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	a.statuses = append(a.statuses, resp.StatusCode)
	if resp.Header.Get("Retry-After") != "" {
		resp.Header.Set("Retry-After", "0")
	}
	if a.after != nil {
		a.after()
	}
	return resp, nil
}

// retrying sends c through package retry and checks the status of every attempt.
func (a *api) retrying(what string, c call, after func(), want ...int) reply {
	a.t.Helper()
	seen := &attempts{base: a.server.Client().Transport, after: after}
	c.via = retry.New(seen, retry.WithBackoff(time.Millisecond))
	r := a.send(c)
	if !slices.Equal(seen.statuses, want) {
		a.t.Errorf("%s: attempts got %v, want %v", what, seen.statuses, want)
	}
	return r
}

func TestTheClientRetriesWhatWillPassInEveryConvention(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		recipe                       []chiidem.Option
		replayed, mismatch, after500 int
	}{
		"defaults":        {nil, 201, 409, 201},
		"Fibric":          {fibric, 200, 409, 201},
		"FullStackHero":   {fullStackHero, 201, 201, 201},
		"UUID and 422":    {uuidAnd422, 201, 422, 201},
		"Appstrate":       {appstrate, 201, 409, 201},
		"Strict payments": {strictPayments, 201, 409, 201},
		"IETF draft":      {ietfDraft, 201, 422, 201},
		"Stripe":          {stripe, 201, 400, 500},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := newAPI(t, c.recipe)

			finish := a.start(call{key: key})
			a.retrying("still running", call{key: key}, finish, 409, c.replayed).from(1)

			mismatch := call{key: key, body: different}
			if got, want := a.retrying("mismatch", mismatch, nil, c.mismatch), a.send(mismatch); len(got.body) != len(want.body) {
				t.Errorf("the caller got %q of a body like %q", got.body, want.body)
			}

			a.failNext(ledger.ErrEntityLocked)
			a.retrying("entity locked", call{}, nil, 409, 201).from(3)

			a.failNext(ledger.ErrUnavailable)
			a.retrying("ledger unavailable", call{}, nil, 503, 201).from(5)

			a.answerNext(500)
			a.retrying("server error", call{}, nil, 500, c.after500)

			a.failNext(ledger.ErrOutcomeUnknown)
			a.retrying("outcome unknown", call{}, nil, 409)

			a.next <- func(_ http.ResponseWriter, r *http.Request) bool {
				chiidem.Withhold(r.Context())
				return false
			}
			secret := call{key: uuid.NewString()}
			a.send(secret).is(201)
			a.retrying("not replayable", secret, nil, 410)
		})
	}
}
