package chiidem_test

import (
	"cmp"
	"compress/flate"
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-chi/chi/v5/middleware"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

// decoded checks a reply's Content-Encoding, and undoes it.
func (r reply) decoded(encoding string) reply {
	r.w.Helper()
	same(r.w, "Content-Encoding", strings.Join(r.Header.Values("Content-Encoding"), ","), encoding)
	var body io.Reader = strings.NewReader(r.body)
	switch encoding {
	case "gzip":
		var err error
		body, err = gzip.NewReader(body)
		r.w.ok(err)
	case "deflate":
		body = flate.NewReader(body)
	}
	plain, err := io.ReadAll(body)
	r.w.ok(err)
	r.body = string(plain)
	return r
}

func TestEncodingFitsTheBytesAndTheRetry(t *testing.T) {
	w := newWorld(t)
	compress := middleware.Compress(1)
	for _, c := range []struct{ side, first, retry, replay string }{
		{"outside", "gzip", "gzip", "gzip"}, {"outside", "gzip", "", ""}, {"outside", "", "gzip", "gzip"}, {"outside", "gzip", "deflate", "deflate"},
		{"inside", "gzip", "br, GZIP;q=0.5", "gzip"}, {"inside", "gzip", "*", "gzip"}, {"inside", "gzip", "", ""},
		{"inside", "gzip", "*, gzip; q=0", ""}, {"inside", "deflate", "gzip", ""}, {"inside", "", "gzip", ""},
		{"both", "gzip", "gzip", "gzip"}, {"both", "gzip", "deflate", "deflate"},
	} {
		w.run(fmt.Sprint(c), func(w *world) {
			s := w.serve(router(w.create, map[string][]layer{
				"outside": {compress, w.middleware()}, "inside": {w.middleware(), compress}, "both": {compress, w.middleware(), compress},
			}[c.side]...))
			s.order("Accept-Encoding", c.first).decoded(c.first).fresh(201, "run 1")
			s.order("Accept-Encoding", c.retry).decoded(c.replay).replayed(201, "run 1")
		})
	}
	w.run("outside a stream", func(w *world) {
		s := w.serve(router(func(rw http.ResponseWriter, r *http.Request) {
			w.create(rw, r)
			flush(rw)
		}, compress, w.middleware()))
		s.order("Accept-Encoding", "gzip").decoded("gzip").fresh(201, "run 1")
		s.order().decoded("").replayed(201, "run 1").has("Vary")
	})
	w.run("outside a 1xx", func(w *world) {
		s := w.serve(router(func(rw http.ResponseWriter, r *http.Request) {
			rw.Header().Set("Content-Type", "text/plain")
			rw.WriteHeader(http.StatusEarlyHints)
			w.create(rw, r)
		}, compress, w.middleware()))
		got := s.order("Accept-Encoding", "gzip")
		got.decoded(got.Header.Get("Content-Encoding")).fresh(201, "run 1")
	})
	w.run("inside, around a panic", func(w *world) {
		s := w.serve(router(func(rw http.ResponseWriter, r *http.Request) {
			w.create(rw, r)
			panic(errBoom)
		}, w.middleware(), compress, recoverer))
		s.order("Accept-Encoding", "gzip").decoded("").fresh(500, "")
	})
}

func cors(next http.Handler) http.Handler {
	return http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		rw.Header().Add("Access-Control-Allow-Origin", r.Header.Get("Origin"))
		rw.Header().Add("Vary", "Origin")
		next.ServeHTTP(rw, r)
	})
}

func TestOuterHeadersAppearOnceAndFresh(t *testing.T) {
	w := newWorld(t)
	showID := func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
			rw.Header().Set("X-Request-Id", middleware.GetReqID(r.Context()))
			next.ServeHTTP(rw, r)
		})
	}
	for name, flushes := range map[string]bool{"held": false, "streamed": true} {
		w.run(name, func(w *world) {
			s := w.serve(router(func(rw http.ResponseWriter, r *http.Request) {
				rw.Header().Add("Vary", "Accept")
				rw.Header().Set("Cache-Control", "private")
				rw.Header().Del("X-Frame-Options")
				if w.create(rw, r); flushes {
					flush(rw)
				}
			}, middleware.RequestID, showID, cors, middleware.SetHeader("Cache-Control", "no-store"),
				middleware.SetHeader("X-Frame-Options", "deny"), w.middleware()))
			for i, id := range []string{"one", "two"} {
				s.order("X-Request-Id", id, "Origin", id).want(i > 0, 201, "run 1").
					has("X-Request-Id", id).has("Access-Control-Allow-Origin", id).
					has("Vary", "Origin", "Accept").has("Cache-Control", "private").has("X-Frame-Options")
			}
			s.post("/orders", "k", "other", "Origin", "three").has("Access-Control-Allow-Origin", "three").refused(409, "idempotency_conflict")
			w.wantRows(1, "chiidem_requests", "request_id = 'one'")
		})
	}
	w.run("inner ones are the first response's", func(w *world) {
		s := w.serve(router(w.create, w.middleware(), middleware.RequestID, showID, cors))
		for i, id := range []string{"one", "two"} {
			s.order("X-Request-Id", id, "Origin", id).want(i > 0, 201, "run 1").
				has("X-Request-Id", "one").has("Access-Control-Allow-Origin", "one").has("Vary", "Origin")
		}
	})
}

func giveUp(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }

// within returns a site for h under chi's Timeout, where an order has reached
// the handler in time, and that order's reply. A slow machine gets more time.
func (w *world) within(outside bool, idem layer, h http.HandlerFunc) (site, reply) {
	for limit := 100 * time.Millisecond; ; limit *= 4 {
		layers := []layer{idem, middleware.Timeout(limit)}
		if outside {
			layers[0], layers[1] = layers[1], layers[0]
		}
		got := w.serve(router(w.first(h), layers...)).order()
		if w.runs.Load() > 0 || limit > patience {
			return w.serve(router(w.create, idem)), got
		}
		w.tenant += "+"
	}
}

func TestTimeoutOnEitherSide(t *testing.T) {
	w := newWorld(t)
	for side, outside := range map[string]bool{"outside": true, "inside": false} {
		for mode, idem := range map[string]layer{"": w.middleware(), ", in a transaction": w.middleware(chiidem.WithTransaction())} {
			w.run(side+mode+": silence is no 200", func(w *world) {
				s, got := w.within(outside, idem, func(rw http.ResponseWriter, r *http.Request) {
					if giveUp(rw, r); r.Context().Err() != context.DeadlineExceeded {
						w.Errorf("the context ended with %v", r.Context().Err())
					}
				})
				got.fresh(504, "")
				s.order().fresh(201, "run 2")
			})
			w.run(side+mode+": a late answer is stored", func(w *world) {
				s, got := w.within(outside, idem, func(rw http.ResponseWriter, r *http.Request) {
					giveUp(rw, r)
					answer(201, "late")(rw, r)
				})
				got.fresh(201, "late")
				s.order().replayed(201, "late")
			})
		}
	}
	w.run("silence after Keep is not run again", func(w *world) {
		s, got := w.within(true, w.middleware(), saying(giveUp, chiidem.Keep))
		got.fresh(504, "")
		w.event(ledger.EventRequest, "stored")
		s.wantGone(504)
	})
}

func TestTimeoutHandlerKeepsTheKeyOnlyFromOutside(t *testing.T) {
	w := newWorld(t)
	for side, outside := range map[string]bool{"outside": true, "inside": false} {
		w.run(side, func(w *world) {
			g := w.gate()
			// Its time is up once the handler has been reached, however slow the machine.
			timeout := func(next http.Handler) http.Handler {
				return http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
					ctx, timeUp := context.WithCancel(r.Context())
					go func() {
						<-g.reached
						timeUp()
					}()
					timeoutHandler(next).ServeHTTP(rw, r.WithContext(ctx))
				})
			}
			layers := []layer{w.middleware(), timeout}
			if outside {
				slices.Reverse(layers)
			}
			w.serve(router(w.first(g.then(answer(201, "late"))), layers...)).order().fresh(503, "")
			if !outside {
				w.orders(w.create).order().fresh(201, "run 2")
				return
			}
			w.orders(w.create).order().refused(409, "idempotency_in_progress")
			g.open()
			w.orders(w.create, chiidem.WithWait(patience)).order().replayed(201, "late")
		})
	}
}

func TestMethodOverrideOutsideDecidesWhetherAndWhereAKeyCounts(t *testing.T) {
	w := newWorld(t)
	override := before(func(_ http.ResponseWriter, r *http.Request) { r.Method = cmp.Or(r.Header.Get("Override"), r.Method) })
	s := w.serve(router(w.create, override, w.middleware()))
	s.order().fresh(201, "run 1")
	s.order("Override", "PATCH").fresh(201, "run 2")
	s.do("PATCH", "/orders", "{}", "Idempotency-Key", "k").replayed(201, "run 2")
	s.order("Override", "GET").fresh(201, "run 3")
	s.order("Override", "GET").fresh(201, "run 4")
}

func TestResponseControllerReachesTheConnection(t *testing.T) {
	w := newWorld(t)
	w.orders(func(rw http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(rw, http.NewResponseController(rw).SetWriteDeadline(time.Now().Add(patience)))
	}).order().fresh(200, "<nil>")
}
