package chiidem_test

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net/http"
	"testing"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"

	"github.com/chiidem/idempotency/canonical"
	"github.com/chiidem/idempotency/chiidem"
)

// A release that changes what this file pins cannot find, or cannot read, the
// records of the one before it, and runs their retries again.

func TestRecordIdentityNeverChanges(t *testing.T) {
	w := newWorld(t)
	half := func(parts ...string) []byte {
		var framed []byte
		for _, part := range parts {
			framed = append(binary.AppendUvarint(framed, uint64(len(part))), part...)
		}
		sum := sha256.Sum256(framed)
		return sum[:16]
	}
	const path = "/v1/shops/7/orders/8"
	fingerprint := canonical.Request{Method: "POST", Path: path, Body: []byte("{}")}.Fingerprint()
	user := chiidem.WithUserScope(userOf)
	for scope, options := range map[string][]chiidem.Option{
		"m4:POSTr29:/v1/shops/{}/orders/{:[0-9]+}":       nil,
		"m4:POSTr29:/v1/shops/{}/orders/{:[0-9]+}u4:zoë": {user},
		"":       {chiidem.WithTenantScope()},
		"u4:zoë": {chiidem.WithTenantScope(), user},
		"f32:" + string(fingerprint.Canonical[:]): {chiidem.WithTenantScope(), chiidem.WithMismatch(chiidem.MismatchRun)},
	} {
		w.run(fmt.Sprintf("%.50q", scope), func(w *world) {
			r := chi.NewRouter()
			r.Use(w.middleware(options...))
			r.Route("/v1/shops/{shop}", func(r chi.Router) { r.Post("/orders/{id:[0-9]+}", w.create) })
			w.serve(r).post(path, `"k"`, "{}", "User", "zoë").fresh(201, "run 1")
			w.wantRows(1, "chiidem_requests", fmt.Sprintf(`id = '\x%x%x'`, half(w.tenant, "k"), half(scope)))
		})
	}
	w.serve(w.middleware()(http.HandlerFunc(w.create))).post("/a%2Fb/?q=1", "k", "").fresh(201, "run 1")
	w.wantRows(1, "chiidem_requests", fmt.Sprintf(`id = '\x%x%x'`, half("acme", "k"), half("m4:POSTr7:/a%2Fb/")))
}

func TestStoredHeadersNeverChange(t *testing.T) {
	w := newWorld(t)
	outer := middleware.SetHeader("X-Outer", "1")
	all := ""
	for stored, change := range map[string]func(http.Header){
		"":                           func(http.Header) {},
		"\x04\x04Link\x01a\x02bc":    func(h http.Header) { h["Link"] = []string{"a", "bc"} },
		"\x03\x04Vary\x06Accept":     func(h http.Header) { h.Add("Vary", "Accept") },
		"\x00\x07X-Outer":            func(h http.Header) { h.Del("X-Outer") },
		"\x02\x0dTrailer:X-Sum\x012": func(h http.Header) { h.Set("Trailer:X-Sum", "2") },
	} {
		all += stored
		w.run(fmt.Sprintf("%q", stored), func(w *world) {
			w.serve(router(func(rw http.ResponseWriter, _ *http.Request) { change(rw.Header()) }, outer, w.middleware())).order().fresh(200, "")
			w.wantRows(1, "chiidem_requests", fmt.Sprintf(`header = '\x%x'`, stored))
		})
	}

	s := w.serve(router(w.create, outer, cors, w.middleware()))
	s.order().fresh(201, "run 1")
	w.db.MustExec(fmt.Sprintf(`UPDATE chiidem_requests SET header = '\x%x' WHERE %s`, all, w.mine()))
	got := s.order().replayed(201, "run 1").has("Link", "a", "bc").has("Vary", "Origin", "Accept").has("X-Outer")
	same(w, "trailer", got.Trailer.Get("X-Sum"), "2")
}
