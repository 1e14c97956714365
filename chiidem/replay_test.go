package chiidem_test

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"strings"
	"testing"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

func flush(rw http.ResponseWriter) { rw.(http.Flusher).Flush() }

var responses = map[string]http.HandlerFunc{
	"silence":    func(http.ResponseWriter, *http.Request) {},
	"204":        answer(204, "dropped"),
	"binary":     answer(200, "\x00\xff"+noise(100)),
	"large":      answer(201, noise(300_000)),
	"sniffed":    answer(200, "<html>"),
	"a redirect": func(rw http.ResponseWriter, r *http.Request) { http.Redirect(rw, r, "/orders/1", http.StatusSeeOther) },
	"odd headers": func(rw http.ResponseWriter, _ *http.Request) {
		maps.Copy(rw.Header(), http.Header{"Link": {"b", "a", "b"}, "X-Empty": {""}, "X-Bytes": {"\xff é"}, "lower": {"case"}, "Content-Type": nil})
		fmt.Fprint(rw, "<html>")
	},
	"headers after the status": func(rw http.ResponseWriter, _ *http.Request) {
		rw.WriteHeader(http.StatusAccepted)
		rw.Header().Set("X-Late", "ignored")
		rw.WriteHeader(http.StatusTeapot)
	},
	"a declared length": func(rw http.ResponseWriter, _ *http.Request) {
		rw.Header().Set("Content-Length", "4")
		fmt.Fprint(rw, "four")
	},
	"a 1xx first": func(rw http.ResponseWriter, r *http.Request) {
		rw.Header().Set("Link", "</a.css>; rel=preload")
		rw.WriteHeader(http.StatusEarlyHints)
		answer(201, "after")(rw, r)
	},
	"flushed": func(rw http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(rw, "text, and then ")
		flush(rw)
		fmt.Fprint(rw, "\x00")
	},
	"flushed before any byte": func(rw http.ResponseWriter, _ *http.Request) {
		flush(rw)
		fmt.Fprint(rw, "<html>")
	},
	"a declared trailer": func(rw http.ResponseWriter, _ *http.Request) {
		rw.Header().Set("Trailer", "X-Sum")
		fmt.Fprint(rw, "body")
		rw.Header().Set("X-Sum", "42")
	},
	"a trailer that was set early too": func(rw http.ResponseWriter, _ *http.Request) {
		rw.Header().Set("Trailer", "X-Sum")
		rw.Header().Set("X-Sum", "0")
		fmt.Fprint(rw, "body")
		rw.Header().Set("X-Sum", "42")
	},
	"an undeclared trailer": func(rw http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(rw, "body")
		flush(rw)
		rw.Header().Set(http.TrailerPrefix+"X-Sum", "42")
	},
}

// The yardstick is what net/http makes of the same handler with no middleware.
func TestFirstResponseAndReplayAreWhatTheHandlerWrote(t *testing.T) {
	w := newWorld(t)
	wire := func(r reply) string {
		for _, name := range []string{"Date", "Content-Length", "Idempotency-Key", "Idempotency-Replayed"} {
			r.Header.Del(name)
		}
		return fmt.Sprintf("%q, trailers %q", r.Header, r.Trailer)
	}
	for protocol, start := range protocols {
		for name, h := range responses {
			w.run(protocol+" "+name, func(w *world) {
				s := w.serveBy(start, router(h, w.middleware()))
				want := s.do("POST", "/orders", "")
				same(w, "protocol", want.Proto, protocol)
				same(w, "first", wire(s.order().fresh(want.StatusCode, want.body)), wire(want))
				same(w, "replay", wire(s.order().replayed(want.StatusCode, want.body)), wire(want))
			})
		}
	}
}

func TestInformationalStatusIsPassedOn(t *testing.T) {
	w := newWorld(t)
	s, hints := w.orders(responses["a 1xx first"]), ""
	r := s.request("POST", "/orders", nil, "Idempotency-Key", "k")
	s.send(r.WithContext(httptrace.WithClientTrace(r.Context(), &httptrace.ClientTrace{
		Got1xxResponse: func(status int, header textproto.MIMEHeader) error {
			hints += fmt.Sprint(status, " ", header.Get("Link"))
			return nil
		},
	}))).fresh(201, "after")
	same(w, "hints", hints, "103 </a.css>; rel=preload")
}

func TestFlushStreamsAndIsStoredAtTheEnd(t *testing.T) {
	w := newWorld(t)
	g := w.gate()
	s := w.orders(func(rw http.ResponseWriter, r *http.Request) {
		fmt.Fprint(rw, "one ")
		flush(rw)
		g.wait(r)
		fmt.Fprint(rw, "two")
	})
	response, err := s.Client().Do(s.request("POST", "/orders", strings.NewReader("{}"), "Idempotency-Key", "k"))
	w.ok(err)
	defer response.Body.Close()
	_, err = io.ReadFull(response.Body, make([]byte, len("one ")))
	w.ok(err)
	s.order().refused(409, "idempotency_in_progress")
	g.open()
	rest, err := io.ReadAll(response.Body)
	w.ok(err)
	same(w, "the rest", string(rest), "two")
	s.order().replayed(200, "one two")
}

func TestSecretsAreInNoTableLogOrReplay(t *testing.T) {
	w := newWorld(t)
	private := []string{"Set-Cookie", "Www-Authenticate", "Proxy-Authenticate", "Authorization", "Authentication-Info", "Keep-Alive", "X-Hop"}
	s := w.orders(func(rw http.ResponseWriter, _ *http.Request) {
		for _, name := range private {
			rw.Header().Set(name, "hunter2")
		}
		maps.Copy(rw.Header(), http.Header{"set-cookie": {"hunter2"}, "Connection": {"x-hop"}, "X-Kept": {"public"}})
		fmt.Fprint(rw, "public")
		rw.Header().Set(http.TrailerPrefix+"Set-Cookie", "hunter2")
	})
	withheld := w.orders(answer(201, "hunter2"), chiidem.WithWithheldResponses())
	send := func(s site, key string) reply {
		return s.post("/orders/hunter2?token=hunter2", key, `{"card":"hunter2"}`, "Authorization", "Bearer hunter2", "Cookie", "id=hunter2")
	}
	send(s, "k").fresh(200, "public").has("Set-Cookie", "hunter2", "hunter2").has("Www-Authenticate", "hunter2")
	send(withheld, "withheld").fresh(201, "hunter2")
	replay := send(s, "k").replayed(200, "public").has("X-Kept", "public")
	w.event(ledger.EventRequest, "replayed")

	var table string
	w.ok(w.db.Get(&table, `SELECT string_agg(r::text || coalesce(encode(header || body, 'escape'), ''), ' ') FROM chiidem_requests r`))
	same(w, "the table is read", strings.Contains(table, "X-Kept"), true)
	same(w, "the log is read", strings.Contains(w.logText(), "request stored"), true)
	for place, text := range map[string]string{
		"table": table, "log": w.logText(), "replay": fmt.Sprint(replay.Header, replay.Trailer), "410": send(withheld, "withheld").body,
	} {
		if strings.Contains(text, "hunter2") || strings.Contains(text, fmt.Sprintf("%x", "hunter2")) {
			t.Errorf("a secret is in the %s: %s", place, text)
		}
	}
}

func TestReplayOptions(t *testing.T) {
	w := newWorld(t)
	s := w.orders(w.create, chiidem.WithReplayHeader("idempotent-replayed"), chiidem.WithOnReplay(func(status int, header http.Header) int {
		header.Set("X-Was", fmt.Sprint(status, " ", header.Get("Content-Type")))
		return http.StatusOK
	}))
	s.order().fresh(201, "run 1").has("Idempotent-Replayed").has("X-Was")
	s.order().has("Idempotent-Replayed", "true").has("X-Was", "201 text/plain").want(false, 200, "run 1")
}
