package faultproxy

import (
	"bufio"
	"encoding/binary"
	"io"
	"net"
	"slices"
	"sync/atomic"
	"time"
)

// link is one client's connection with the server.
type link struct {
	proxy          *Proxy
	client, server net.Conn
	// answered says that the server spoke last, so the next request begins a round trip.
	answered atomic.Bool

	// Guarded by proxy.mu:
	closed, forgotten bool
	cancels           bool  // carries a cancel request instead of a session
	drop              *Drop // has chosen a statement that is on its way
	dropFrom          int   // the exchange that carries it
}

// An exchange is what a client sends up to a Query or a Sync, or to start the
// session, and the server's reply up to ReadyForQuery. A client may send several
// before it reads, so each direction counts them.

func (l *link) carryRequests() {
	defer l.close()
	alarm, err := newAlarm()
	if err != nil {
		return
	}
	defer alarm.close()
	in, session := bufio.NewReader(l.client), newSession()
	pending, err := appendMessage(nil, in, 0) // the first message has no type
	l.proxy.mu.Lock()
	l.cancels = isCancelRequest(pending)
	l.proxy.mu.Unlock()
	for exchange := 1; err == nil; {
		if in.Buffered() == 0 {
			if l.travel(alarm) != nil || !l.send(pending) {
				return
			}
			pending = pending[:0]
		}
		start := len(pending)
		if pending, err = appendMessage(pending, in, 1); err != nil {
			return
		}
		message := pending[start:]
		if statement, ok := session.executes(message); ok {
			l.offer(statement, exchange)
		}
		if message[0] == simpleQuery || message[0] == synchronize {
			exchange++
		}
	}
}

// travel counts and delays a round trip, once however many writes it is made of.
func (l *link) travel(alarm alarm) error {
	if !l.answered.Swap(false) {
		return nil
	}
	l.proxy.roundTrips.Add(1)
	if delay := time.Duration(l.proxy.delay.Load()); delay > 0 {
		return alarm.sleep(delay)
	}
	return nil
}

// send passes requests on as fast as the throttle allows, and reports whether the link lives.
func (l *link) send(data []byte) bool {
	l.proxy.sent.Add(int64(len(data)))
	for len(data) > 0 {
		n := len(data)
		if rate := l.proxy.rate.Load(); rate > 0 {
			n = min(n, int(rate/20)+1)
			time.Sleep(time.Duration(n) * time.Second / time.Duration(rate))
		}
		if !l.pass(l.server, data[:n]) {
			return false
		}
		data = data[n:]
	}
	return true
}

func (l *link) carryReplies() {
	in := bufio.NewReader(l.server)
	var pending []byte
	for exchange, failed := 0, false; ; {
		start := len(pending)
		var err error
		if pending, err = appendMessage(pending, in, 1); err != nil {
			l.pass(l.client, pending[:start])
			break
		}
		kind, drop := pending[start], l.chosenBy(exchange)
		failed = failed || kind == errorResponse
		if kind == readyForQuery {
			inTransaction := pending[len(pending)-1] != 'I'
			if drop != nil && l.finishDrop(!failed, inTransaction) {
				if drop.loss == Silence {
					return // the link ends when the client gives up
				}
				break
			}
			exchange, failed = exchange+1, false
		} else if drop != nil {
			continue
		}
		// A reply that ends here must not wait behind one that may be lost.
		if in.Buffered() == 0 || kind == readyForQuery {
			l.answered.Store(true)
			if !l.pass(l.client, pending) {
				break
			}
			pending = pending[:0]
		}
	}
	_ = l.server.Close() // fails only when closed already
	l.proxy.mu.Lock()
	defer l.proxy.mu.Unlock()
	if !l.forgotten {
		l.closeLocked()
	}
}

// appendMessage reads one message: its type, a length that counts itself, and the rest.
func appendMessage(dst []byte, in *bufio.Reader, typeBytes int) ([]byte, error) {
	head, err := in.Peek(typeBytes + 4)
	if err != nil {
		return dst, err
	}
	size := typeBytes + int(binary.BigEndian.Uint32(head[typeBytes:]))
	if size < len(head) || size > 1<<28 {
		return dst, io.ErrUnexpectedEOF
	}
	start := len(dst)
	dst = slices.Grow(dst, size)[:start+size]
	_, err = io.ReadFull(in, dst[start:])
	return dst, err
}

// pass sends data on once no stall holds it back, and reports whether the link lives.
func (l *link) pass(to net.Conn, data []byte) bool {
	p := l.proxy
	p.mu.Lock()
	for p.stalls > 0 && !l.closed && !l.forgotten {
		p.changed.Wait()
	}
	forgotten := l.forgotten
	p.mu.Unlock()
	if forgotten {
		return true
	}
	_, err := to.Write(data)
	return err == nil
}

func (l *link) close() {
	l.proxy.mu.Lock()
	defer l.proxy.mu.Unlock()
	l.closeLocked()
}

func (l *link) closeLocked() {
	l.closed = true
	_ = l.client.Close() // fails only when closed already
	l.leaveServerLocked()
	if l.drop != nil {
		l.drop.taken, l.drop = false, nil
	}
	delete(l.proxy.links, l)
	l.proxy.changed.Broadcast()
}

// leaveServerLocked hangs up, but lets the server end a cancel request itself:
// PgBouncer 1.18 exits if the sender is gone first.
func (l *link) leaveServerLocked() {
	if l.cancels {
		_ = l.server.SetReadDeadline(time.Now().Add(5 * time.Second)) // carryReplies closes it
		return
	}
	_ = l.server.Close() // fails only when closed already
}
