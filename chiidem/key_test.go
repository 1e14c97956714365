package chiidem_test

import (
	"fmt"
	"io"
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

func TestKeyIsTheSameHoweverOthersSpellIt(t *testing.T) {
	w := newWorld(t)
	s := w.orders(sayKey)
	for key, spellings := range map[string][]string{
		"k":    {"k, k", "k,k", "k, k, k", `"k", "k"`, `k, "k"`, `"k";v=1, "k"`},
		"abc":  {`"abc";v=1`, `"abc";a; b="x;\"y,";c=?1;d=:aGk=:`},
		"a, b": {"a, b, a, b", `"a, b", "a, b"`},
		",":    {`","`}, "a;v=1": {`"a;v=1"`},
	} {
		s.post("/orders", key, "").fresh(200, key)
		for _, spelling := range spellings {
			s.post("/orders", spelling, "").replayed(200, key).has("Idempotency-Key", spelling)
		}
	}
	s.post("/orders", `"k, k"`, "").fresh(200, "k, k")
	for _, bad := range []string{`"a", "b"`, `"a";`, `"a";V=1`, `"a";v="`, `"a";v=1, "b"`} {
		s.post("/orders", bad, "").refused(400, "invalid_parameter")
	}
}

func TestKeyFromAFunction(t *testing.T) {
	w := newWorld(t)
	inBody := chiidem.WithKeyFunc(func(_ *http.Request, body []byte) (string, error) {
		key, _, _ := strings.Cut(string(body), "|")
		if key == "?" {
			return "", errBoom
		}
		return key, nil
	})
	w.run("is used like a header's", func(w *world) {
		s := w.orders(func(rw http.ResponseWriter, r *http.Request) {
			sayKey(rw, r)
			echo(rw, r)
		}, inBody)
		s.do("POST", "/orders", "a|1").fresh(200, "aa|1").has("Idempotency-Key", "a")
		s.post("/orders", "ignored", "a|1").replayed(200, "aa|1").has("Idempotency-Key", "a")
		s.do("POST", "/orders", "a|2").refused(409, "idempotency_conflict")
		s.do("POST", "/orders", `"a"`).fresh(200, `"a""a"`)
		for range 2 {
			s.post("/orders", "ignored", "|none", "Tenant", "").fresh(200, "|none").has("Idempotency-Key")
			s.do("PUT", "/orders", "?").fresh(200, "?")
		}
	})
	w.run("has the same rules", func(w *world) {
		s := w.orders(w.create, inBody, chiidem.WithKeyRequired(), chiidem.WithMaxRequestBody(300))
		for body, cause := range map[string]string{"?": "boom", "a\x00": "control", "\xff": "UTF-8", strings.Repeat("x", 256): "longer than 255"} {
			s.do("POST", "/orders", body).refused(400, "invalid_parameter", cause)
		}
		s.post("/orders", "ignored", "").refused(400, "idempotency_key_required")
		s.do("POST", "/orders", noise(301)).refused(413, "request_too_large")
		w.orders(w.create, inBody, chiidem.WithKeyValidator(chiidem.UUIDKey)).do("POST", "/orders", "a").refused(400, "invalid_parameter", "UUID")
		w.wantRuns(0)
	})
	w.run("none still gets its transaction", func(w *world) {
		w.orders(w.writing(echo), inBody, chiidem.WithTransaction()).do("POST", "/orders", "|none").fresh(200, "|none")
		w.wantCommitted(true)
	})
	w.run("a body that was read outside is not taken for no key", func(w *world) {
		drain := before(func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) })
		w.serve(router(w.create, drain, w.middleware(inBody))).do("POST", "/orders", "a").refused(500, "internal_error", "read before")
	})
	w.run("mounted twice", func(w *world) {
		idem := w.middleware(inBody)
		s := w.serve(router(echo, idem, idem))
		s.do("POST", "/orders", "a").fresh(200, "a")
		s.do("POST", "/orders", "a").replayed(200, "a")
		s.do("POST", "/orders", "|none").fresh(200, "|none")
	})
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
