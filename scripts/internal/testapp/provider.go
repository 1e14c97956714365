package testapp

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"

	"github.com/chiidem/idempotency/ledger"
)

// Provider stands in for a payment service on loopback. Unless a payment asks
// it to dedup, it pays as often as it is told to.
type Provider struct {
	server *httptest.Server

	mu   sync.Mutex
	paid []Effect
	// first and void go by the attempt's key. Saying "not paid" voids the
	// payments proposed until then, so that the answer stays true.
	first map[string]string
	void  map[string]int64
}

type payment struct {
	Effect
	AttemptKey string
	Dedup      bool
	// Valid is when the payment was proposed, or when its sender last asked.
	Valid int64
	// Undated is for a plan's handler, which cannot tell when it was proposed. Once
	// someone has asked, the first such payment to arrive voids the others.
	Undated bool
}

type verdict struct {
	Effect string // empty when nothing is paid
	Valid  int64
}

// StartProvider starts a provider, which must be closed.
func StartProvider() *Provider {
	p := &Provider{first: map[string]string{}, void: map[string]int64{}}
	p.server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var asked payment
		if err := json.NewDecoder(r.Body).Decode(&asked); err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		switch r.URL.Path {
		case "/pay":
			writeJSON(w, p.pay(asked))
		case "/ask":
			writeJSON(w, p.ask(asked.AttemptKey))
		default:
			writeJSON(w, p.find(asked.Tenant, asked.Key))
		}
	}))
	return p
}

// URL is where the provider listens.
func (p *Provider) URL() string { return p.server.URL }

// Close stops the provider.
func (p *Provider) Close() { p.server.Close() }

func (p *Provider) pay(asked payment) verdict {
	p.mu.Lock()
	defer p.mu.Unlock()
	first := p.first[asked.AttemptKey]
	switch {
	case asked.Valid < p.void[asked.AttemptKey]:
		return verdict{}
	case first == "":
		p.first[asked.AttemptKey] = asked.ID
	case asked.Dedup, asked.Undated && p.void[asked.AttemptKey] != 0:
		return verdict{Effect: first}
	}
	asked.End = now()
	p.paid = append(p.paid, asked.Effect)
	return verdict{Effect: asked.ID}
}

func (p *Provider) ask(attemptKey string) verdict {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.void[attemptKey] = now()
	return verdict{Effect: p.first[attemptKey], Valid: p.void[attemptKey]}
}

// find looks up an operation's payment, and voids nothing.
func (p *Provider) find(tenant, key string) verdict {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, e := range slices.Backward(p.paid) {
		if e.Tenant == tenant && e.Key == key {
			return verdict{Effect: e.ID}
		}
	}
	return verdict{}
}

func (p *Provider) payments() []Effect {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.paid)
}

// Settle does an operator's work on an unknown outcome: it looks the payment up
// and tells the ledger.
func (p *Provider) Settle(ctx context.Context, led *ledger.Ledger, action ledger.ActionRecord) error {
	found := p.ask(action.AttemptKey)
	resolution := ledger.Resolution{AttemptID: action.AttemptID, Applied: found.Effect != "", Reason: "looked up at the provider"}
	if resolution.Applied {
		resolution.Result, _ = json.Marshal(found.Effect) // a string always encodes
	}
	_, err := led.Resolve(ctx, action.Tenant, action.Key, resolution)
	return err
}
