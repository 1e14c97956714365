package chiidem_test

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/chiidem/idempotency/chiidem"
)

func sayKey(rw http.ResponseWriter, r *http.Request) { fmt.Fprint(rw, chiidem.Key(r.Context())) }

func TestQuotedAndBareKeysAreTheSame(t *testing.T) {
	w := newWorld(t)
	s := w.orders(sayKey)
	long := strings.Repeat("🔑", 255)
	for bare, quoted := range map[string]string{
		"k": `"k"`, "K": `"K"`, `a"b\c`: `"a\"b\\c"`, "a, b": `"a, b"`, "'); DROP TABLE effects; --": `"'); DROP TABLE effects; --"`,
		long: `"` + long + `"`,
	} {
		s.post("/orders", bare, "").fresh(200, bare).has("Idempotency-Key", bare)
		s.post("/orders", quoted, "").replayed(200, bare).has("Idempotency-Key", quoted)
		s.post("/orders", bare, "", "Idempotency-Key", quoted).replayed(200, bare).has("Idempotency-Key", bare)
	}
	s.do("POST", "/orders", "").fresh(200, "")
}

func TestBadKeyIsRefusedNamingTheCause(t *testing.T) {
	w := newWorld(t)
	s := w.orders(w.create)
	for key, cause := range map[string]string{
		"": "empty", `""`: "empty", " ": "empty",
		strings.Repeat("x", 256): "longer than 255", strings.Repeat("é", 2048): "longer than 255",
		"a\xffb": "UTF-8", "a\tb": "control", "a\u0085b": "control",
		`"open`: "quotes", `"a"b`: "quotes", `"a\nb"`: "escapes", `"a\`: "escapes",
	} {
		s.post("/orders", key, "").refused(400, "invalid_parameter", "Idempotency-Key", cause)
	}
	s.post("/orders", "a", "", "Idempotency-Key", "b").refused(400, "invalid_parameter", "twice")
	w.wantRuns(0)
	w.wantRows(0, "chiidem_requests")
}

func TestCallersNeverMix(t *testing.T) {
	w := newWorld(t)
	s := w.orders(w.create)
	for _, replayed := range []bool{false, true} {
		s.post("/orders", "c", "", "Tenant", "a:b").want(replayed, 201, "run 1")
		s.post("/orders", "b:c", "", "Tenant", "a").want(replayed, 201, "run 2")
		s.post("/orders", "c", "", "Tenant", "a").want(replayed, 201, "run 3")
	}
	s.order("Tenant", "").has("Idempotency-Key", "k").refused(401, "unauthenticated")
	w.wantRuns(3)

	shared := w.serve(router(w.create, chiidem.Middleware(w.led, chiidem.SingleTenant)))
	shared.order("Tenant", "a").fresh(201, "run 4")
	shared.order("Tenant", "").replayed(201, "run 4")
	w.tenant = "global"
	w.wantRows(1, "chiidem_requests")
}

func TestTextThatTheDatabaseRefusesIsKeptOrRefusedFirst(t *testing.T) {
	w := newWorld(t)
	for name, text := range map[string]string{"NUL": "a\x00b", "UTF-8": "a\xffb", "longer": fmt.Sprintf("%x", noise(2048))} {
		w.run(name, func(w *world) {
			s, escaped := w.orders(w.create), url.QueryEscape(text)
			s.order("Tenant", escaped).refused(400, "invalid_parameter", "tenant", name)
			w.wantRuns(0)

			byUser := w.orders(w.create, chiidem.WithUserScope(func(*http.Request) string { return text }))
			bare := w.serve(w.middleware()(http.HandlerFunc(w.create)))
			for _, replayed := range []bool{false, true} {
				s.post("/orders/"+escaped+"?q="+escaped, "k", text).want(replayed, 201, "run 1")
				byUser.order().want(replayed, 201, "run 2")
				bare.post("/"+escaped, "k", "").want(replayed, 201, "run 3")
			}
		})
	}
}

func TestKeyOptions(t *testing.T) {
	w := newWorld(t)
	w.run("WithKeyRequired", func(w *world) {
		s := w.orders(w.create, chiidem.WithKeyRequired())
		s.do("POST", "/orders", "").refused(400, "idempotency_key_required", "Idempotency-Key")
		s.do("GET", "/orders", "").fresh(201, "run 1")
		s.order().fresh(201, "run 2")
	})
	w.run("WithHeader", func(w *world) {
		s := w.orders(w.create, chiidem.WithHeader("x-operation"))
		s.order().fresh(201, "run 1").has("Idempotency-Key")
		s.order("X-Operation", "a").fresh(201, "run 2").has("X-Operation", "a")
		s.order("X-Operation", "a").replayed(201, "run 2").has("X-Operation", "a")
		s.order("X-Operation", "").refused(400, "invalid_parameter", "X-Operation")
	})
	w.run("WithMethods", func(w *world) {
		s := w.orders(w.create, chiidem.WithMethods("put", "DELETE"))
		for _, replayed := range []bool{false, true} {
			s.do("PUT", "/orders", "", "Idempotency-Key", "k").want(replayed, 201, "run 1")
			s.do("DELETE", "/orders", "", "Idempotency-Key", "k").want(replayed, 201, "run 2")
		}
		s.order().fresh(201, "run 3")
		s.order().fresh(201, "run 4")
	})
	for _, n := range []int{1, 4096} {
		w.run(fmt.Sprint("WithMaxKeyLength ", n), func(w *world) {
			s, key := w.orders(w.create, chiidem.WithMaxKeyLength(n)), strings.Repeat("é", n)
			s.post("/orders", key, "").fresh(201, "run 1")
			s.post("/orders", key, "").replayed(201, "run 1")
			s.post("/orders", key+"x", "").refused(400, "invalid_parameter", fmt.Sprint("longer than ", n))
		})
	}
	w.run("WithKeyValidator", func(w *world) {
		const key = "8e03978e-40d5-43e8-bc93-6894a57f9324"
		s := w.orders(sayKey, chiidem.WithKeyValidator(chiidem.UUIDKey))
		s.post("/orders", strings.ToUpper(key), "").fresh(200, key).has("Idempotency-Key", strings.ToUpper(key))
		s.post("/orders", `"`+key+`"`, "").replayed(200, key)
		for _, bad := range []string{"k", "{" + key + "}", "urn:uuid:" + key, strings.ReplaceAll(key, "-", ""), "x" + key[1:]} {
			s.post("/orders", bad, "").refused(400, "invalid_parameter", "must be a UUID")
		}
	})
	w.run("WithDisabled", func(w *world) {
		off := w.serve(router(w.create, chiidem.Middleware(nil, tenantOf, chiidem.WithDisabled(true), chiidem.WithKeyRequired())))
		off.order().fresh(201, "run 1").has("Idempotency-Key")
		off.order().fresh(201, "run 2")
		off.do("POST", "/orders", "").fresh(201, "run 3")
		on := w.orders(w.create, chiidem.WithDisabled(false))
		on.order().fresh(201, "run 4")
		on.order().replayed(201, "run 4")
	})
}
