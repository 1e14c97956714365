package chiidem

import (
	"bufio"
	"fmt"
	"maps"
	"net"
	"net/http"
	"strconv"
)

// recorder holds a response back until it is saved. One that is flushed or
// outgrows the limit streams through instead, unless the recorder is sealed.
type recorder struct {
	w      http.ResponseWriter
	limit  int64
	sealed bool // nothing may be sent before a commit

	outer  http.Header // as the layers outside had set it; their own map until something is sent
	header http.Header // the handler's
	sent   http.Header // the handler's, when it chose its status
	status int
	body   []byte
	size   int64

	streaming, hijacked bool
	broken              bool // the handler did not get to its end
	muted               bool // what follows may be the tail of a compressed half
}

func newRecorder(w http.ResponseWriter, limit int64, sealed bool) *recorder {
	return &recorder{w: w, limit: limit, sealed: sealed, outer: w.Header(), header: w.Header().Clone()}
}

// serve runs the handler. The status stays zero if it gave up without a word.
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
			rec.inform(status)
		}
	default:
		rec.status, rec.sent = status, rec.header.Clone()
	}
}

// inform sends a 1xx, and leaves the headers outside as they were.
func (rec *recorder) inform(status int) {
	rec.outer = rec.outer.Clone()
	replaceHeader(rec.w.Header(), rec.header)
	rec.w.Header().Del("Content-Type") // or chi's Compress settles on an encoding now
	rec.w.WriteHeader(status)
	replaceHeader(rec.w.Header(), rec.outer)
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
		rec.muted = len(rec.sent["Content-Encoding"]) > 0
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
	if rec.muted {
		return len(p), nil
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
	if rec.sealed || rec.hijacked {
		return
	}
	// net/http guesses a type from the bytes so far, and would guess a replay's from all.
	if _, typed := rec.sent["Content-Type"]; !typed && !rec.streaming {
		rec.sent["Content-Type"] = nil
		if len(rec.body) > 0 && len(rec.sent["Content-Encoding"]) == 0 {
			rec.sent.Set("Content-Type", http.DetectContentType(rec.body))
		}
	}
	rec.stream()
	_ = http.NewResponseController(rec.w).Flush()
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

// stream lets the response through before it is saved.
func (rec *recorder) stream() {
	if !rec.streaming {
		rec.streaming, rec.outer = true, rec.outer.Clone()
		rec.sendHeld()
	}
}

func (rec *recorder) sendHeld() {
	replaceHeader(rec.w.Header(), rec.sent)
	writeStatus(rec.w, rec.status)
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
	if rec.streaming {
		maps.Copy(rec.w.Header(), trailers)
		return
	}
	maps.Copy(rec.sent, trailers) // known in advance, they keep a short body chunked
	rec.sendHeld()
}

// cutShort reports a body that is not as long as the handler said it would be.
func (rec *recorder) cutShort(r *http.Request) bool {
	declared := rec.sent["Content-Length"]
	if len(declared) == 0 || r.Method == http.MethodHead ||
		rec.status == http.StatusNoContent || rec.status == http.StatusNotModified {
		return false
	}
	n, err := strconv.ParseInt(declared[0], 10, 64)
	return err == nil && n >= 0 && n != rec.size
}

func replaceHeader(dst, src http.Header) {
	clear(dst)
	maps.Copy(dst, src)
}
