package chiidem_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/go-chi/chi/v5/middleware"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/chiidem/retry"
	"github.com/chiidem/idempotency/ledger"
)

// wantFirst checks what two orders get from a handler made by [world.first].
func (s site) wantFirst(status int, body string, stored bool) {
	s.w.Helper()
	s.order().fresh(status, body).has("Idempotency-Key", "k")
	if stored {
		s.order().replayed(status, body)
	} else {
		s.order().fresh(201, "run 2")
	}
}

func (s site) wantGone(originalStatus int) {
	s.w.Helper()
	gone := s.order().refused(410, "idempotency_not_replayable", fmt.Sprint(originalStatus))
	same(s.w, "original_status", gone.OriginalStatus, originalStatus)
	s.w.wantRuns(1)
}

func TestStatusDecidesWhatIsStored(t *testing.T) {
	w := newWorld(t)
	for status, stored := range map[int]bool{
		200: true, 301: true, 303: true, 400: true, 402: true, 403: true, 404: true, 405: true, 409: true, 422: true,
		401: false, 408: false, 425: false, 429: false, 500: false, 503: false, 504: false,
		308: false, 406: false, 407: false, 411: false, 412: false, 413: false, 415: false, 416: false, 417: false,
		421: false, 426: false, 428: false, 431: false, 499: false,
	} {
		w.run(fmt.Sprint(status), func(w *world) {
			w.orders(w.first(answer(status, "first"))).wantFirst(status, "first", stored)
			event := w.event(ledger.EventRequest, map[bool]string{true: "stored", false: "released"}[stored])
			same(w, "event", fmt.Sprint(event.Route, event.Key, event.Err, event.Duration > 0), fmt.Sprint("/orders", "k", nil, true))
		})
	}
	for status, stored := range map[int]bool{202: true, 403: false, 409: false} {
		w.run(fmt.Sprint(status, " with Retry-After"), func(w *world) {
			w.orders(w.first(func(rw http.ResponseWriter, _ *http.Request) {
				rw.Header().Set("Retry-After", "1")
				rw.WriteHeader(status)
			})).wantFirst(status, "", stored)
		})
	}
	for status, stored := range map[int]bool{500: true, 400: false, 429: false} {
		w.run(fmt.Sprint(status, " WithStoredStatuses"), func(w *world) {
			w.orders(w.first(answer(status, "")), chiidem.WithStoredStatuses(func(s int) bool { return s != 400 })).wantFirst(status, "", stored)
		})
	}
}

func TestRefusalOfAHeaderIsNotKeptForTheRetryThatMendsIt(t *testing.T) {
	w := newWorld(t)
	s := w.serve(router(w.create, w.middleware(), middleware.AllowContentType("application/json"), middleware.AllowContentEncoding()))
	s.order("Content-Type", "text/plain").fresh(415, "")
	s.order("Content-Type", "application/json", "Content-Encoding", "br").fresh(415, "")
	s.order("Content-Type", "application/json").fresh(201, "run 1")
}

func TestRedirectToTheSameRecordCanBeFollowed(t *testing.T) {
	w := newWorld(t)
	moved := func(w *world, status int, to string) http.HandlerFunc {
		return w.first(func(rw http.ResponseWriter, r *http.Request) { http.Redirect(rw, r, to, status) })
	}
	for _, status := range []int{307, 308} {
		for _, to := range []string{"/orders/new", "old?v=2"} {
			w.run(fmt.Sprint(status, to), func(w *world) {
				s := w.orders(moved(w, status, to))
				s.Client().Transport, s.Client().CheckRedirect = retry.New(s.Client().Transport), nil
				s.do("POST", "/orders/old", "{}").fresh(201, "run 2")
			})
		}
	}
	w.run("a 307 to elsewhere may follow an effect", func(w *world) {
		w.orders(moved(w, 307, "/thanks")).wantFirst(307, "", true)
	})
	w.run("but all routes are one under WithTenantScope", func(w *world) {
		w.orders(moved(w, 307, "/thanks"), chiidem.WithTenantScope()).wantFirst(307, "", false)
	})
}

func TestEarlyWithholdKeepsNoKeyWhenNothingRan(t *testing.T) {
	w := newWorld(t)
	for name, c := range map[string]struct {
		h       http.HandlerFunc
		options []chiidem.Option
	}{
		"entity_locked":  {failWith(ledger.ErrEntityLocked), nil},
		"an outage":      {failWith(ledger.ErrUnavailable), nil},
		"internal_error": {failWith(errBoom), nil},
		"429":            {answer(429, ""), nil},
		"415":            {answer(415, ""), nil},
		"rolled back":    {answer(500, ""), []chiidem.Option{chiidem.WithTransaction()}},
	} {
		w.run(name, func(w *world) {
			s := w.orders(saying(w.first(c.h), chiidem.Withhold), c.options...)
			s.order()
			s.order().fresh(201, "run 2")
			s.order().refused(410, "idempotency_not_replayable")
		})
	}
}

func saying(h http.HandlerFunc, verdicts ...func(context.Context)) http.HandlerFunc {
	return func(rw http.ResponseWriter, r *http.Request) {
		for _, say := range verdicts {
			say(r.Context())
		}
		h(rw, r)
	}
}

func TestHandlerOverrulesTheStatus(t *testing.T) {
	w := newWorld(t)
	w.run("Keep", func(w *world) {
		w.orders(w.first(saying(answer(503, "x"), chiidem.Keep))).wantFirst(503, "x", true)
	})
	w.run("Discard", func(w *world) {
		w.orders(w.first(saying(answer(200, "x"), chiidem.Discard))).wantFirst(200, "x", false)
	})
	w.run("the last call counts", func(w *world) {
		w.orders(w.first(saying(answer(429, "x"), chiidem.Discard, chiidem.Withhold, chiidem.Keep))).wantFirst(429, "x", true)
	})
	w.run("Withhold", func(w *world) {
		s := w.orders(w.first(saying(answer(500, "secret"), chiidem.Withhold)))
		s.order().fresh(500, "secret")
		s.wantGone(500)
		s.post("/orders", "k", "other").refused(409, "idempotency_conflict")
	})
	w.run("Keep does not reveal what the route withholds", func(w *world) {
		s := w.orders(w.first(saying(answer(201, "secret"), chiidem.Keep)), chiidem.WithWithheldResponses())
		s.order().fresh(201, "secret")
		s.wantGone(201)
	})
	w.run("a route that withholds still frees the key of a 5xx", func(w *world) {
		w.orders(w.first(answer(500, "x")), chiidem.WithWithheldResponses()).wantFirst(500, "x", false)
	})
	w.run("without the middleware they do nothing", func(w *world) {
		w.serve(saying(func(rw http.ResponseWriter, r *http.Request) {
			fmt.Fprintf(rw, "%q %t %t", chiidem.Key(r.Context()), chiidem.IsTakeover(r.Context()), chiidem.Tx(r.Context()) == nil)
		}, chiidem.Keep, chiidem.Discard, chiidem.Withhold, chiidem.Rollback)).order().fresh(200, `"" false true`)
	})
}

func TestResponseThatCannotBeKeptIsNeverRunAgain(t *testing.T) {
	w := newWorld(t)
	inPieces := func(body string) http.HandlerFunc {
		return func(rw http.ResponseWriter, _ *http.Request) {
			for _, piece := range []string{body[:1], body[1 : len(body)-1], body[len(body)-1:]} {
				fmt.Fprint(rw, piece)
			}
		}
	}
	small := chiidem.WithMaxResponseBody(100)
	w.run("at the limit", func(w *world) {
		w.orders(inPieces(noise(100)), small).wantFirst(200, noise(100), true)
	})
	for name, c := range map[string]struct {
		body    string
		options []chiidem.Option
	}{
		"one byte past the limit":   {noise(101), []chiidem.Option{small}},
		"far past the limit":        {noise(9000), []chiidem.Option{small}},
		"past it, in a transaction": {noise(101), []chiidem.Option{small, chiidem.WithTransaction()}},
		"past the default":          {strings.Repeat("x", 8<<20+1), nil},
	} {
		w.run(name, func(w *world) {
			s := w.orders(w.first(inPieces(c.body)), c.options...)
			s.order().fresh(200, c.body)
			s.wantGone(200)
		})
	}
	w.run("hijacked", func(w *world) {
		s := w.orders(w.first(func(rw http.ResponseWriter, _ *http.Request) {
			if conn, _, err := http.NewResponseController(rw).Hijack(); err == nil {
				fmt.Fprint(conn, "HTTP/1.1 200 OK\r\n\r\nby hand")
				conn.Close()
			}
		}))
		s.order().fresh(200, "by hand")
		w.event(ledger.EventRequest, "stored")
		s.wantGone(101)
	})
	w.run("shorter than it said", func(w *world) {
		s := w.orders(w.first(func(rw http.ResponseWriter, _ *http.Request) {
			rw.Header().Set("Content-Length", "100")
			fmt.Fprint(rw, "half")
		}))
		same(w, "the first caller sees the break", s.order().err != nil, true)
		s.wantGone(200)
	})
}

func TestPanicFreesTheKeyAndTravelsOn(t *testing.T) {
	w := newWorld(t)
	half := func(rw http.ResponseWriter) {
		rw.Header().Set("Location", "/orders/1")
		rw.WriteHeader(http.StatusCreated)
		fmt.Fprint(rw, "half")
	}
	for when, before := range map[string]func(http.ResponseWriter){
		"before the body": func(http.ResponseWriter) {},
		"halfway":         half,
		"after a flush":   func(rw http.ResponseWriter) { half(rw); flush(rw) },
	} {
		h := func(rw http.ResponseWriter, _ *http.Request) {
			before(rw)
			panic(errBoom)
		}
		for side, layers := range map[string][]layer{"outside": {recoverer, w.middleware()}, "inside": {w.middleware(), recoverer}} {
			for _, connection := range []string{"close", "Upgrade"} {
				w.run(fmt.Sprint(when, ", recoverer ", side, ", ", connection), func(w *world) {
					s := w.serve(router(w.first(h), layers...))
					switch got := s.order("Connection", connection); {
					case side == "inside" && when == "after a flush":
						same(w, "the client sees the break", got.err != nil, true)
					case when != "after a flush" && (side == "inside" || connection == "close"):
						got.fresh(500, "").has("Location")
					}
					w.event(ledger.EventRequest, "released")
					s.order().fresh(201, "run 2")
				})
			}
		}
	}

	caught := func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
			defer func() {
				if value := recover(); value != nil {
					answer(500, fmt.Sprint(value))(rw, r)
				}
			}()
			next.ServeHTTP(rw, r)
		})
	}
	w.run("unchanged, and past Keep", func(w *world) {
		h := saying(func(http.ResponseWriter, *http.Request) { panic(errBoom) }, chiidem.Keep)
		w.serve(router(w.first(h), caught, w.middleware())).wantFirst(500, "boom", false)
	})
	w.run("from a status that is none", func(w *world) {
		w.serve(router(w.first(answer(42, "")), caught, w.middleware())).wantFirst(500, "invalid WriteHeader code 42", false)
	})
	w.run("from an option's function", func(w *world) {
		stores := chiidem.WithStoredStatuses(func(status int) bool {
			if status == http.StatusOK {
				panic(errBoom)
			}
			return true
		})
		w.serve(router(w.first(answer(200, "")), caught, w.middleware(stores))).wantFirst(500, "boom", false)
	})
}
