package chiidem

import (
	"bufio"
	"context"
	"fmt"
	"maps"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

// recorder holds a response back until it is saved. One that is flushed or
// outgrows the limit streams through instead, unless the recorder is sealed.
type recorder struct {
	w      http.ResponseWriter
	ctx    context.Context // the handler's
	limit  int64
	sealed bool // nothing may be sent before a commit

	outer  http.Header // as the layers outside had set it; their own map until something is sent
	header http.Header // the handler's
	sent   http.Header // the handler's, when it chose its status
	status int
	body   []byte
	size   int64

	implied             bool // the handler left the status unsaid
	streaming, hijacked bool
	failed              bool // a write has failed, and the handler was told
	undone              bool // its transaction is rolled back
	undelivered         int  // the success that it had chosen before it was cut off
	broken              bool // the handler did not get to its end
	muted               bool // what follows may be the tail of a compressed half
}

func newRecorder(w http.ResponseWriter, limit int64, sealed bool) *recorder {
	return &recorder{w: w, limit: limit, sealed: sealed, outer: w.Header(), header: w.Header().Clone()}
}

func (rec *recorder) Header() http.Header { return rec.header }

func (rec *recorder) implyOK() {
	if rec.status == 0 {
		rec.WriteHeader(http.StatusOK)
		rec.implied = true
	}
}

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
	rec.breakOff(false)
	if !rec.streaming {
		rec.implied = false
		rec.muted = len(rec.sent["Content-Encoding"]) > 0
		rec.status, rec.sent, rec.body, rec.size = status, rec.header.Clone(), nil, 0
		for _, stale := range []string{"Content-Length", "Content-Encoding", "Location", "Etag", "Trailer"} {
			delete(rec.sent, stale)
		}
	}
}

// breakOff notes that the handler will not finish its response. A success still
// stands if only its delivery failed: the handler aborted the response, as a
// proxy does, or had learnt that nobody waits for it.
func (rec *recorder) breakOff(aborted bool) {
	if !rec.broken && !rec.sealed && rec.meaning() < http.StatusBadRequest && (aborted || rec.failed || rec.ctx.Err() != nil) {
		rec.undelivered = rec.status
	}
	rec.broken = true
}

func (rec *recorder) Write(p []byte) (int, error) {
	if rec.hijacked {
		return 0, http.ErrHijacked
	}
	if rec.muted {
		return len(p), nil
	}
	rec.implyOK()
	if len(p) > 0 && (rec.status == http.StatusNoContent || rec.status == http.StatusNotModified) {
		return 0, http.ErrBodyNotAllowed
	}
	rec.size += int64(len(p))
	if rec.size > rec.limit && !rec.sealed {
		rec.stream()
		rec.body = nil
		n, err := rec.w.Write(p)
		rec.failed = rec.failed || err != nil
		return n, err
	}
	rec.body = append(rec.body, p...)
	if rec.streaming {
		_, _ = rec.w.Write(p) // the client may have left, but its retry wants the rest
	}
	return len(p), nil
}

func (rec *recorder) FlushError() error {
	if !canFlush(rec.w) {
		return http.ErrNotSupported
	}
	if rec.implyOK(); rec.sealed || rec.hijacked {
		return nil
	}
	first := !rec.streaming
	rec.stream()
	// net/http guesses a type from the bytes so far, and would guess a replay's from all.
	if _, typed := rec.sent["Content-Type"]; first && !typed {
		rec.sent["Content-Type"] = nil
		if len(rec.body) > 0 && len(rec.sent["Content-Encoding"]) == 0 {
			rec.sent.Set("Content-Type", http.DetectContentType(rec.body))
		}
	}
	if err := http.NewResponseController(rec.w).Flush(); err != nil && rec.size > rec.limit { // as in Write
		rec.failed = true
		return err
	}
	return nil
}

func (rec *recorder) hijack() (net.Conn, *bufio.ReadWriter, error) {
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
	if !rec.implied {
		rec.w.WriteHeader(rec.status)
	}
	if len(rec.body) > 0 {
		_, _ = rec.w.Write(rec.body) // as in Write
	}
}

// send completes the response.
func (rec *recorder) send() {
	switch {
	case rec.hijacked:
		return
	case rec.status == 0:
		replaceHeader(rec.w.Header(), rec.header) // for whoever answers instead
		return
	case rec.broken && rec.streaming:
		panic(http.ErrAbortHandler) // or half a body would end like a whole one
	}
	if !rec.streaming {
		for name, values := range rec.header {
			if strings.HasPrefix(name, http.TrailerPrefix) {
				rec.sent[name] = values // known in advance, it keeps a short body chunked
			}
		}
		rec.sendHeld()
	}
	if !rec.broken {
		rec.sendLate()
	}
}

// sendLate passes on what the handler did to its headers after the status. That
// is how it sets trailers, and a layer outside may read the rest.
func (rec *recorder) sendLate() {
	for name, values := range rec.header {
		if !slices.Equal(values, rec.sent[name]) {
			rec.w.Header()[name] = values
		}
	}
	for name := range rec.sent {
		if _, kept := rec.header[name]; !kept && name != "Content-Type" { // which may be our guess
			delete(rec.w.Header(), name)
		}
	}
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
