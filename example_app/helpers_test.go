package main

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/go-chi/chi/v5"

	"github.com/chiidem/idempotency/example_app/internal/shop"
	"github.com/chiidem/idempotency/ledger/ledgertest"
)

const anOrder = `{"customer_id":"c","items":[{"product_id":"p","quantity":2}]}`

func newShop(t *testing.T) chi.Router {
	t.Helper()
	return newShopOn(t, ledgertest.DSN(t))
}

func newShopOn(t *testing.T, dsn string) chi.Router {
	t.Helper()
	s, err := shop.Open(t.Context(), dsn)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	return s.Routes()
}

// call sends a request such as "POST /orders". An empty tenant or key is left out.
func call(h http.Handler, tenant, key, request, body string) *httptest.ResponseRecorder {
	method, path, _ := strings.Cut(request, " ")
	r := httptest.NewRequest(method, path, strings.NewReader(body))
	if tenant != "" {
		r.Header.Set("Authorization", "Bearer "+tenant)
	}
	if key != "" {
		r.Header.Set("Idempotency-Key", key)
	}
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	return w
}

func expect(t *testing.T, w *httptest.ResponseRecorder, status int, texts ...string) {
	t.Helper()
	if w.Code != status {
		t.Fatalf("status %d, want %d: %s", w.Code, status, w.Body)
	}
	for _, text := range texts {
		if !strings.Contains(w.Body.String(), text) {
			t.Fatalf("%s is missing from %s", text, w.Body)
		}
	}
}

func decode[T any](t *testing.T, text []byte) (value T) {
	t.Helper()
	if err := json.Unmarshal(text, &value); err != nil {
		t.Fatalf("%v in %s", err, text)
	}
	return value
}
