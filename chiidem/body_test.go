package chiidem_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"testing"

	"github.com/go-chi/chi/v5/middleware"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger/ledgertest"
)

// chunked hides a body's length from the client.
func chunked(body string) io.Reader { return io.MultiReader(strings.NewReader(body)) }

func TestBodyOfAnySizeReachesTheHandlerWhole(t *testing.T) {
	w := newWorld(t)
	const limit = 70_001
	s := w.orders(echo, chiidem.WithMaxRequestBody(limit))
	for _, size := range []int{0, 1, 16<<10 - 1, 16 << 10, 16<<10 + 1, 32<<10 + 3, limit} {
		body := noise(size)
		s.post("/orders", fmt.Sprint(size), body).fresh(200, body)
		s.send(s.request("POST", "/orders", chunked(body), "Idempotency-Key", fmt.Sprint(size))).replayed(200, body)
	}
	// Sending more than the server reads would race with its hanging up.
	s.raw(fmt.Sprint("Content-Length: ", limit+1), "").refused(413, "request_too_large", "70001 bytes")
	s.raw("Transfer-Encoding: chunked", "fffffff\r\n"+noise(limit+1)).refused(413, "request_too_large")
	s.order().fresh(200, "{}")
}

func TestBodyPastTheLimitIsRefusedWithoutBeingRead(t *testing.T) {
	w := newWorld(t)
	bodies := make(chan *countedBody, 1)
	watch := func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
			r = r.Clone(r.Context())
			body := &countedBody{ReadCloser: r.Body}
			r.Body = body
			next.ServeHTTP(rw, r)
			bodies <- body
		})
	}
	w.serve(router(w.create, watch, w.middleware())).raw(fmt.Sprint("Content-Length: ", 32<<20+1), "").
		refused(413, "request_too_large", "33554432 bytes")
	same(w, "bytes read of a declared length", (<-bodies).read.Load(), 0)

	s := w.serve(router(w.create, watch, w.middleware(chiidem.WithMaxRequestBody(100))))
	s.raw("Transfer-Encoding: chunked", "fffffff\r\n"+noise(5000)).refused(413, "request_too_large", "100 bytes")
	same(w, "bytes read of chunks", (<-bodies).read.Load(), 101)

	w.serve(router(w.create, middleware.RequestSize(1), w.middleware())).order().refused(413, "request_too_large", "1 bytes")
	w.wantRuns(0)
}

func TestHalfABodyIsRefusedAndLeavesTheKeyFree(t *testing.T) {
	w := newWorld(t)
	s := w.orders(w.create)
	s.raw("Content-Length: 2", "{").refused(400, "invalid_parameter", "could not be read")
	s.raw("Transfer-Encoding: chunked", "1\r\n{\r\n").refused(400, "invalid_parameter", "could not be read")
	s.order().fresh(201, "run 1")
}

// raw sends an order that says header of its body, whatever the body is.
func (s site) raw(header, body string) reply {
	s.w.Helper()
	conn, err := net.Dial("tcp", s.Listener.Addr().String())
	s.w.ok(err)
	defer conn.Close()
	fmt.Fprintf(conn, "POST /orders HTTP/1.1\r\nHost: shop\r\nTenant: %s\r\nIdempotency-Key: k\r\n%s\r\n\r\n%s", s.w.tenant, header, body)
	s.w.ok(conn.(*net.TCPConn).CloseWrite())
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	s.w.ok(err)
	text, err := io.ReadAll(response.Body)
	return reply{s.w, response, string(text), err}
}

// It is not parallel, since it counts all that the process allocates.
func TestMemoryFollowsTheBytesReceived(t *testing.T) {
	w := newWorldOn(t, ledgertest.DSN(t))
	h := router(w.create, w.middleware())
	allocated := func(key, body string, declared int) int {
		r := httptest.NewRequest(http.MethodPost, "/orders", strings.NewReader(body))
		r.ContentLength, r.Header = int64(declared), http.Header{"Tenant": {w.tenant}, "Idempotency-Key": {key}, "Content-Type": {formType}}
		rw := httptest.NewRecorder()
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		h.ServeHTTP(rw, r)
		runtime.ReadMemStats(&after)
		same(w, "status", rw.Code, 201)
		return int(after.TotalAlloc - before.TotalAlloc)
	}
	allocated("warm-up", "{}", 2)
	const slack = 128 << 10

	members := make([]string, 60_000)
	for i := range members {
		members[i] = fmt.Sprintf(`"m%d":%d`, len(members)-i, i)
	}
	for name, body := range map[string]string{
		"bytes":       noise(1<<20 + 1),
		"array":       "[" + strings.Repeat(`{"b":1.0,"a":"x"},`, 80_000) + "0]",
		"wide object": "{" + strings.Join(members, ",") + "}",
		"form":        strings.Repeat("b=1&a=2&", 150_000),
		"two bytes":   "{}",
	} {
		for framing, declared := range map[string]int{"its length": len(body), "no length": -1} {
			if got := allocated(name+framing, body, declared); got > 4*len(body)+slack {
				t.Errorf("%s with %s: allocated %d bytes for a body of %d", name, framing, got, len(body))
			}
		}
	}
	for _, size := range []int{2, 1<<20 + 2} {
		if got := allocated(fmt.Sprint("boast ", size), noise(size), 32<<20); got > 4*size+slack {
			t.Errorf("allocated %d bytes for %d received of 32 MiB declared", got, size)
		}
	}
}
