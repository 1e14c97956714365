package interop_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/hashicorp/go-retryablehttp"
	sdk "github.com/stripe/stripe-go/v82"

	"github.com/chiidem/idempotency/chiidem"
)

func creates(g *rig) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if n, ok := g.run(); ok {
			fmt.Fprintf(w, `{"id":"run %d"}`, n)
		} else {
			chiidem.WriteError(w, r, errors.New("out of order"))
		}
	})
}

// stripeClient can reach nothing but g.
func stripeClient(g *rig) *sdk.Client {
	return sdk.NewClient("sk_test_none", sdk.WithBackends(sdk.NewBackendsWithConfig(&sdk.BackendConfig{
		URL: sdk.String(g.URL), HTTPClient: g.Client(), MaxNetworkRetries: sdk.Int64(2), EnableTelemetry: new(false),
		LeveledLogger: &sdk.LeveledLogger{Level: sdk.LevelNull},
	})))
}

func TestStripeGo(t *testing.T) {
	t.Parallel()
	g := newRig(t, stripe, creates)
	client := stripeClient(g)
	create := func(key, name string) string {
		params := &sdk.CustomerCreateParams{Name: &name}
		if key != "" {
			params.SetIdempotencyKey(key)
		}
		customer, err := client.V1Customers.Create(t.Context(), params)
		if refusal, ok := errors.AsType[*sdk.Error](err); ok {
			want(t, "an error has a Request-Id", refusal.RequestID != "", true)
			return fmt.Sprint(refusal.HTTPStatusCode, " ", refusal.Type)
		} else if err != nil {
			return err.Error()
		}
		want(t, "a success has a Request-Id", customer.LastResponse.RequestID != "", true)
		return customer.ID
	}

	g.drop.Store(true)
	want(t, "a dropped response", create("", "Ada"), "run 1")
	want(t, "its attempts", g.arrivals.Load(), 2)
	want(t, "a duplicate in flight", g.duplicate(func() string { return create("k", "Ada") }), "run 2, run 2")
	want(t, "changed parameters", create("k", "Ben"), "400 idempotency_error")
	g.fail.Store(true)
	want(t, "a 5xx", create("broken", "Ada"), "500 api_error")
	want(t, "and its replay", create("broken", "Ada"), "500 api_error")
	want(t, "runs", g.runs.Load(), 3)
}

func TestStripeGoV2(t *testing.T) {
	t.Parallel()
	g := newRig(t, stripeV2, creates)
	destinations := stripeClient(g).V2CoreEventDestinations
	outcome := func(destination *sdk.V2EventDestination, err error) string {
		if refusal, ok := errors.AsType[*sdk.V2RawError](err); ok {
			return refusal.Code
		} else if err != nil {
			return err.Error()
		}
		return destination.ID
	}
	create := func(key, name string) string {
		params := &sdk.V2CoreEventDestinationCreateParams{Name: &name}
		params.SetIdempotencyKey(key)
		return outcome(destinations.Create(t.Context(), params))
	}

	g.drop.Store(true)
	want(t, "a DELETE's dropped response", outcome(destinations.Delete(t.Context(), "ed_1", &sdk.V2CoreEventDestinationDeleteParams{})), "run 1")
	want(t, "its attempts", g.arrivals.Load(), 2)
	want(t, "a duplicate in flight", g.duplicate(func() string { return create("k", "a") }), "run 2, run 2")
	want(t, "changed parameters", create("k", "b"), "idempotency_conflict")
	g.fail.Store(true)
	want(t, "a 5xx", create("broken", "a"), "internal_error")
	want(t, "runs again", create("broken", "a"), "run 4")
}

func retryablePost(g *rig, key, body string) string {
	client := retryablehttp.NewClient()
	client.HTTPClient, client.Logger = g.Client(), nil
	client.RetryMax, client.Backoff = 10_000, func(_, _ time.Duration, _ int, _ *http.Response) time.Duration { return 5 * time.Millisecond }
	request, err := retryablehttp.NewRequestWithContext(g.t.Context(), http.MethodPost, g.URL+"/orders", []byte(body))
	if err != nil {
		return err.Error()
	}
	request.Header.Set("Idempotency-Key", key)
	response, err := client.Do(request)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	var answer struct {
		ID    string
		Error struct{ Code string }
	}
	if err := json.NewDecoder(response.Body).Decode(&answer); err != nil {
		return err.Error()
	}
	return answer.ID + answer.Error.Code
}

func TestRetryableHTTP(t *testing.T) {
	t.Parallel()
	g := newRig(t, forRetryableHTTP, creates)
	g.drop.Store(true)
	want(t, "a dropped response", retryablePost(g, "dropped", "{}"), "run 1")
	want(t, "a duplicate in flight", g.duplicate(func() string { return retryablePost(g, "k", "{}") }), "run 2, run 2")
	want(t, "changed parameters", retryablePost(g, "k", `{"a":1}`), "idempotency_conflict")
	want(t, "attempts", g.arrivals.Load(), 5)
	g.fail.Store(true)
	want(t, "a 5xx", retryablePost(g, "broken", "{}"), "run 4")

	g = newRig(t, append(slices.Clone(forRetryableHTTP), chiidem.WithWait(0)), creates)
	want(t, "a duplicate past the wait", g.duplicate(func() string { return retryablePost(g, "k", "{}") }), "run 1, run 1")
}
