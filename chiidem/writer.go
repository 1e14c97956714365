package chiidem

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
)

// writer returns rec as a handler is to see it: able to flush, hijack or push
// just where the writer outside is, since handlers choose their way by asking.
func (rec *recorder) writer() http.ResponseWriter {
	_, flushes := rec.w.(http.Flusher)
	_, hijacks := rec.w.(http.Hijacker)
	_, pushes := rec.w.(http.Pusher)
	f, h, p := flusher{rec}, hijacker{rec}, pusher{rec}
	switch {
	case flushes && hijacks && pushes:
		return struct {
			*recorder
			flusher
			hijacker
			pusher
		}{rec, f, h, p}
	case flushes && hijacks:
		return struct {
			*recorder
			flusher
			hijacker
		}{rec, f, h}
	case flushes && pushes:
		return struct {
			*recorder
			flusher
			pusher
		}{rec, f, p}
	case hijacks && pushes:
		return struct {
			*recorder
			hijacker
			pusher
		}{rec, h, p}
	case flushes:
		return struct {
			*recorder
			flusher
		}{rec, f}
	case hijacks:
		return struct {
			*recorder
			hijacker
		}{rec, h}
	case pushes:
		return struct {
			*recorder
			pusher
		}{rec, p}
	}
	return rec
}

type flusher struct{ rec *recorder }

func (f flusher) Flush() { _ = f.rec.FlushError() }

// hijacker is what net/http's writer has on HTTP/1 alone.
type hijacker struct{ rec *recorder }

func (h hijacker) Hijack() (net.Conn, *bufio.ReadWriter, error) { return h.rec.hijack() }

func (h hijacker) ReadFrom(from io.Reader) (int64, error) { return io.Copy(h.rec, from) }

type pusher struct{ rec *recorder }

func (p pusher) Push(target string, options *http.PushOptions) error {
	if outer, ok := p.rec.w.(http.Pusher); ok && !p.rec.sealed {
		return outer.Push(target, options)
	}
	return http.ErrNotSupported
}

func (rec *recorder) WriteString(s string) (int, error) { return rec.Write([]byte(s)) }

// CloseNotify follows the handler's context, and so spares it a client that leaves.
func (rec *recorder) CloseNotify() <-chan bool {
	closed := make(chan bool, 1)
	context.AfterFunc(rec.ctx, func() { closed <- true })
	return closed
}

// Unwrap lets an [http.ResponseController] set deadlines.
func (rec *recorder) Unwrap() http.ResponseWriter { return unwrapped{rec, hijacker{rec}} }

// unwrapped keeps a controller from hijacking behind the recorder's back.
type unwrapped struct {
	*recorder
	hijacker
}

func (u unwrapped) Unwrap() http.ResponseWriter { return u.w }

// canFlush reports whether an [http.ResponseController] could flush w.
func canFlush(w http.ResponseWriter) bool {
	switch w := w.(type) {
	case http.Flusher, interface{ FlushError() error }:
		return true
	case interface{ Unwrap() http.ResponseWriter }:
		return canFlush(w.Unwrap())
	}
	return false
}
