package chiidem

import (
	"bufio"
	"fmt"
	"maps"
	"net"
	"net/http"
	"strings"
)

// recorder holds a response back until it is saved. One that is flushed or
// outgrows the limit streams through instead, unless the recorder is sealed.
type recorder struct {
	w      http.ResponseWriter
	limit  int64
	sealed bool // nothing may be sent before a commit

	outer  http.Header // as the layers outside had set it
	header http.Header // the handler's
	sent   http.Header // the handler's, when it chose its status
	status int
	body   []byte
	size   int64

	streaming, hijacked bool
	broken              bool // the handler did not get to its end
}

func newRecorder(w http.ResponseWriter, limit int64, sealed bool) *recorder {
	return &recorder{w: w, limit: limit, sealed: sealed, outer: w.Header().Clone(), header: w.Header().Clone()}
}

// serve runs the handler. The status stays zero if it gave up without a word:
// that is an outer Timeout's to answer, and no 200.
func (rec *recorder) serve(next http.Handler, r *http.Request) {
	// chi's Recoverer hides a panic from a request with exactly this header.
	if r.Header.Get("Connection") == "Upgrade" {
		r.Header = r.Header.Clone()
		r.Header["Connection"][0] = "upgrade"
	}
	next.ServeHTTP(rec, r)
	if rec.status == 0 && r.Context().Err() == nil {
		rec.WriteHeader(http.StatusOK)
	}
}

func (rec *recorder) Header() http.Header { return rec.header }

// Unwrap lets an [http.ResponseController] set deadlines.
func (rec *recorder) Unwrap() http.ResponseWriter { return rec.w }

func (rec *recorder) WriteHeader(status int) {
	switch {
	case status < 100 || status > 999:
		panic(fmt.Sprintf("invalid WriteHeader code %v", status)) // as net/http does, and before it is stored
	case rec.status != 0:
		rec.restart(status)
	case status < http.StatusOK && status != http.StatusSwitchingProtocols:
		if !rec.sealed {
			replaceHeader(rec.w.Header(), rec.header)
			rec.w.WriteHeader(status)
			replaceHeader(rec.w.Header(), rec.outer)
		}
	default:
		rec.status, rec.sent = status, rec.header.Clone()
	}
}

// restart takes a second, 5xx status for an inner recoverer's, and drops the
// half that was written. A 504 is a Timeout's, after a handler that did finish.
func (rec *recorder) restart(status int) {
	if status < http.StatusInternalServerError || status == http.StatusGatewayTimeout ||
		rec.status >= http.StatusInternalServerError || rec.hijacked {
		return
	}
	rec.broken = true
	if !rec.streaming {
		rec.status, rec.sent, rec.body, rec.size = status, rec.header.Clone(), nil, 0
		for _, stale := range []string{"Content-Length", "Content-Encoding", "Location", "Etag", "Trailer"} {
			delete(rec.sent, stale)
		}
	}
}

func (rec *recorder) Write(p []byte) (int, error) {
	if rec.hijacked {
		return 0, http.ErrHijacked
	}
	if rec.status == 0 {
		rec.WriteHeader(http.StatusOK)
	}
	rec.size += int64(len(p))
	if rec.size > rec.limit && !rec.sealed {
		rec.stream()
		rec.body = nil
		return rec.w.Write(p)
	}
	rec.body = append(rec.body, p...)
	if rec.streaming {
		_, _ = rec.w.Write(p) // the client may have left, but its retry wants the rest
	}
	return len(p), nil
}

func (rec *recorder) Flush() {
	if rec.status == 0 {
		rec.WriteHeader(http.StatusOK)
	}
	if !rec.sealed && !rec.hijacked {
		rec.stream()
		_ = http.NewResponseController(rec.w).Flush()
	}
}

func (rec *recorder) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	if rec.sealed {
		return nil, nil, fmt.Errorf("%w: nothing may be sent before the request's transaction commits", http.ErrNotSupported)
	}
	if rec.status != 0 {
		rec.stream()
	}
	conn, rw, err := http.NewResponseController(rec.w).Hijack()
	if err == nil {
		rec.streaming, rec.hijacked = true, true
		if rec.status == 0 {
			rec.status = http.StatusSwitchingProtocols
		}
	}
	return conn, rw, err
}

// stream sends what is held, once.
func (rec *recorder) stream() {
	if rec.streaming {
		return
	}
	rec.streaming = true
	replaceHeader(rec.w.Header(), rec.sent)
	rec.w.WriteHeader(rec.status)
	if len(rec.body) > 0 {
		_, _ = rec.w.Write(rec.body) // as in Write
	}
}

// send completes the response.
func (rec *recorder) send() {
	if rec.hijacked || rec.status == 0 {
		return
	}
	if rec.broken && rec.streaming {
		panic(http.ErrAbortHandler) // or half a body would end like a whole one
	}
	trailers := rec.trailers()
	if !rec.streaming && len(trailers) > 0 {
		maps.Copy(rec.sent, trailers) // known in advance, they keep a short body chunked
	}
	rec.stream()
	maps.Copy(rec.w.Header(), trailers)
}

// trailers returns the response's trailers, each named with its prefix.
func (rec *recorder) trailers() (trailers http.Header) {
	for name, values := range rec.header {
		if !strings.HasPrefix(name, http.TrailerPrefix) {
			if !listed(rec.sent["Trailer"], name) {
				continue
			}
			name = http.TrailerPrefix + name
		}
		if trailers == nil {
			trailers = http.Header{}
		}
		trailers[name] = values
	}
	return trailers
}

func replaceHeader(dst, src http.Header) {
	clear(dst)
	maps.Copy(dst, src)
}
