package chiidem_test

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"testing"

	"github.com/chiidem/idempotency/chiidem"
)

const formType = "application/x-www-form-urlencoded"

func noise(n int) string {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return string(data)
}

func gzipped(text string) string {
	var out bytes.Buffer
	zw := gzip.NewWriter(&out)
	fmt.Fprint(zw, text)
	zw.Close()
	return out.String()
}

func echo(rw http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	fmt.Fprintf(rw, "%s", body)
}

type attempt struct{ target, contentType, encoding, body string }

func (a attempt) on(s site) reply {
	return s.post("/orders"+a.target, "k", a.body, "Content-Type", a.contentType, "Content-Encoding", a.encoding)
}

func upload(boundary, content string) attempt {
	return attempt{contentType: "multipart/form-data; boundary=" + boundary, body: "--" + boundary +
		"\r\nContent-Disposition: form-data; name=\"f\"; filename=\"a.txt\"\r\n\r\n" + content + "\r\n--" + boundary + "--\r\n"}
}

func TestRebuiltRequestIsReplayedAndHandlerGetsTheBodyAsSent(t *testing.T) {
	w := newWorld(t)
	for name, pair := range map[string][2]attempt{
		"members reordered":        {{body: `{ "b": 1.0, "a": "\u0041" }`}, {contentType: "application/json", body: `{"a":"A","b":1}`}},
		"byte-order mark":          {{body: "\uFEFF{}"}, {body: "{}"}},
		"JSON from curl -d":        {{contentType: formType, body: `{"a":1,"b":2}`}, {contentType: formType, body: `{"b":2,"a":1}`}},
		"query reordered":          {{target: "?a=1&b=2"}, {target: "?b=2&a=1"}},
		"form built again":         {{contentType: formType, body: "b=x+y&a=1"}, {contentType: formType, body: "a=1&b=x%20y"}},
		"new boundary":             {upload("one", "text"), upload("two", "text")},
		"gzip":                     {{encoding: "gzip", body: gzipped(`{"a":1,"b":2}`)}, {body: `{"b":2,"a":1}`}},
		"same bytes, another type": {{contentType: formType, body: "b=1&a=2"}, {contentType: "text/plain", body: "b=1&a=2"}},
		"malformed, same bytes":    {{body: `{"a":`}, {body: `{"a":`}},
	} {
		w.run(name, func(w *world) {
			s := w.orders(echo)
			pair[0].on(s).fresh(200, pair[0].body)
			pair[1].on(s).replayed(200, pair[0].body)
		})
	}
}

func TestDifferentRequestIsAConflict(t *testing.T) {
	w := newWorld(t)
	deep := strings.Repeat("[", 1001) + strings.Repeat("]", 1001)
	for name, pair := range map[string][2]attempt{
		"query dropped":         {{target: "?dry=1"}, {}},
		"another item":          {{target: "/1"}, {target: "/2"}},
		"past 2^53":             {{body: `[9007199254740992]`}, {body: `[9007199254740993]`}},
		"order within one name": {{target: "?a=1&a=2"}, {target: "?a=2&a=1"}},
		"a repeated name":       {{body: `{"a":1,"a":2}`}, {body: `{"a":2}`}},
		"too deep to read":      {{body: deep}, {body: deep + " "}},
		"another file":          {upload("one", "text"), upload("one", "next")},
		"body dropped":          {{body: "{}"}, {}},
	} {
		w.run(name, func(w *world) {
			s := w.orders(w.create)
			pair[0].on(s).fresh(201, "run 1")
			pair[1].on(s).has("Idempotency-Key", "k").refused(409, "idempotency_conflict")
			pair[0].on(s).replayed(201, "run 1")
		})
	}
}

func TestBodyThatWasReadOutsideIsNeverTakenForEmpty(t *testing.T) {
	w := newWorld(t)
	before := func(read func(*http.Request)) layer {
		return func(next http.Handler) http.Handler {
			return http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
				read(r)
				next.ServeHTTP(rw, r)
			})
		}
	}
	parse, drain := before(func(r *http.Request) { r.FormValue("token") }), before(func(r *http.Request) { _, _ = io.ReadAll(r.Body) })
	w.run("a parsed form stands in", func(w *world) {
		s := w.serve(router(w.create, parse, w.middleware()))
		s.post("/orders", "k", "amount=1&to=a", "Content-Type", formType).fresh(201, "run 1")
		s.post("/orders", "k", "to=a&amount=1", "Content-Type", formType).replayed(201, "run 1")
		s.post("/orders", "k", "amount=2&to=a", "Content-Type", formType).refused(409, "idempotency_conflict")
	})
	w.run("anything else is refused", func(w *world) {
		upload("one", "text").on(w.serve(router(w.create, parse, w.middleware()))).refused(500, "internal_error", "read before")
		w.serve(router(w.create, drain, w.middleware())).order().refused(500, "internal_error", "read before")
		w.wantRuns(0)
	})
	w.run("unless the route has a fingerprint of its own", func(w *world) {
		byUser := chiidem.WithFingerprint(func(r *http.Request, _ []byte) ([]byte, error) { return []byte(userOf(r)), nil })
		w.serve(router(w.create, drain, w.middleware(byUser))).order().fresh(201, "run 1")
	})
	w.run("an unpacked body is read to its real end", func(w *world) {
		unpack := before(func(r *http.Request) {
			r.Body, _ = gzip.NewReader(r.Body)
			r.Header.Del("Content-Encoding")
		})
		s, text := w.serve(router(echo, unpack, w.middleware(chiidem.WithMaxRequestBody(5000)))), strings.Repeat("a", 4999)
		s.post("/orders", "k", gzipped(text+"a")).fresh(200, text+"a")
		s.post("/orders", "k", gzipped(text+"b")).refused(409, "idempotency_conflict")
		s.post("/orders", "k", gzipped(text+"ab")).refused(413, "request_too_large")
	})
}

func TestMatchOptions(t *testing.T) {
	w := newWorld(t)
	w.run("WithRawFingerprint", func(w *world) {
		s := w.orders(w.create, chiidem.WithRawFingerprint())
		s.order().fresh(201, "run 1")
		s.order().replayed(201, "run 1")
		s.post("/orders", "k", "{ }").refused(409, "idempotency_conflict")
	})
	w.run("WithIgnoredFields", func(w *world) {
		s := w.orders(w.create, chiidem.WithIgnoredFields("at"), chiidem.WithIgnoredFields("meta.try"))
		s.post("/orders", "k", `{"n":1,"at":1,"meta":{"try":1}}`).fresh(201, "run 1")
		s.post("/orders", "k", `{"n":1,"meta":{"try":2}}`).replayed(201, "run 1")
		s.post("/orders", "k", `{"n":2,"at":1,"meta":{"try":1}}`).refused(409, "idempotency_conflict")
	})
	w.run("WithFingerprint", func(w *world) {
		s := w.orders(echo, chiidem.WithFingerprint(func(_ *http.Request, body []byte) ([]byte, error) {
			amount, _, found := bytes.Cut(body, []byte(";"))
			if !found {
				return nil, errors.New("it has no semicolon")
			}
			return amount, nil
		}))
		s.post("/orders", "k", "5;a").fresh(200, "5;a")
		s.post("/orders", "k", "5;b").replayed(200, "5;a")
		s.post("/orders", "k", "6;a").refused(409, "idempotency_conflict")
		s.post("/orders?dry=1", "k", "5;a").refused(409, "idempotency_conflict")
		s.post("/orders", "k", "5").refused(400, "invalid_parameter", "no semicolon")
	})
	w.run("MismatchReplay", func(w *world) {
		s := w.orders(w.create, chiidem.WithMismatch(chiidem.MismatchReplay))
		s.order().fresh(201, "run 1")
		s.post("/orders", "k", "other").replayed(201, "run 1")
	})
	w.run("MismatchRun", func(w *world) {
		s := w.orders(w.create, chiidem.WithMismatch(chiidem.MismatchRun))
		s.post("/orders", "k", "[1]").fresh(201, "run 1")
		s.post("/orders", "k", "[2]").fresh(201, "run 2")
		s.post("/orders", "k", "[1.0]").replayed(201, "run 1")
		s.post("/orders", "k", "[2]").replayed(201, "run 2")
	})
	w.run("WithConflictStatus", func(w *world) {
		g := w.gate()
		s := w.orders(g.then(w.create), chiidem.WithConflictStatus(422))
		s.start(g)
		s.post("/orders", "k", "other").refused(422, "idempotency_conflict")
		s.order().refused(409, "idempotency_in_progress")
	})
}
