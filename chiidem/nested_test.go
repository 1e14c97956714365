package chiidem_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/go-chi/chi/v5"

	"github.com/chiidem/idempotency/chiidem"
)

// batches serves item at /a, and at /batch/{status} a handler that dispatches it
// in process, once for each Item header: under that key, or none for "-".
func (w *world) batches(item http.HandlerFunc, resets bool, outer, inner layer) site {
	r := chi.NewRouter()
	batch := func(rw http.ResponseWriter, req *http.Request) {
		ctx, out := req.Context(), ""
		if resets {
			ctx = context.WithValue(ctx, chi.RouteCtxKey, nil)
		}
		for _, key := range req.Header["Item"] {
			sub, got := httptest.NewRequestWithContext(ctx, "POST", "/a", nil), httptest.NewRecorder()
			if sub.Header.Set("Tenant", w.tenant); key != "-" {
				sub.Header.Set("Idempotency-Key", key)
			}
			r.ServeHTTP(got, sub)
			out += got.Body.String() + ";"
		}
		if strings.HasSuffix(req.URL.Path, "fail") {
			rw.WriteHeader(http.StatusInternalServerError)
		}
		fmt.Fprint(rw, out)
	}
	if inner == nil {
		r.Use(outer)
		outer, inner = passOn, passOn
	}
	r.With(outer).Post("/batch/{ending}", batch)
	r.With(inner).Post("/a", item)
	return w.serve(r)
}

func TestRequestInsideARequestHasItsOwnKey(t *testing.T) {
	w := newWorld(t)
	plain, inTx := w.middleware(), w.middleware(chiidem.WithTransaction())
	for name, pair := range map[string][2]layer{
		"one on the router": {plain, nil}, "one with a transaction": {inTx, nil}, "each its own": {plain, w.middleware()},
		"options inside": {plain, inTx}, "a transaction outside": {inTx, plain},
	} {
		for routing, resets := range map[string]bool{"a new route context": true, "the batch's": false} {
			w.run(name+", "+routing, func(w *world) {
				s := w.batches(w.create, resets, pair[0], pair[1])
				s.post("/batch/ok", "one", "", "Item", "i").fresh(200, "run 1;")
				s.post("/batch/ok", "two", "", "Item", "i", "Item", "j").fresh(200, "run 1;run 2;")
				s.do("POST", "/batch/ok", "", "Item", "j", "Item", "l").fresh(200, "run 2;run 3;")
				s.post("/a", "i", "").replayed(201, "run 1")
				s.post("/a", "l", "").replayed(201, "run 3")
				s.post("/batch/ok", "one", "", "Item", "i").replayed(200, "run 1;")
			})
		}
	}
	w.run("with the batch's key it is part of the batch", func(w *world) {
		w.batches(w.create, true, plain, nil).post("/batch/ok", "k", "", "Item", "k", "Item", "k").fresh(200, "run 1;run 2;")
		w.wantRows(1, "chiidem_requests")
	})
	w.run("its verdict is not the batch's", func(w *world) {
		s := w.batches(saying(sayKey, chiidem.Discard), true, plain, nil)
		s.post("/batch/ok", "k", "", "Item", "-", "Item", "i").fresh(200, ";i;")
		s.post("/batch/ok", "k", "").replayed(200, ";i;")
	})
	w.run("it commits or rolls back with the batch", func(w *world) {
		s := w.batches(w.writing(w.create), true, inTx, nil)
		s.post("/batch/fail", "one", "", "Item", "i").fresh(500, "run 1;")
		w.wantCommitted(false)
		w.wantRows(0, "chiidem_requests")
		s.post("/batch/ok", "two", "", "Item", "i").fresh(200, "run 2;")
		s.post("/batch/ok", "three", "", "Item", "i").fresh(200, "run 2;")
		w.wantCommitted(true)
	})
}
