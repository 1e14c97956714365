package faultproxy

import (
	"bufio"
	"encoding/binary"
	"io"
	"net"
	"slices"
)

// link is one client's connection with the server.
type link struct {
	proxy          *Proxy
	client, server net.Conn

	// Guarded by proxy.mu:
	closed, forgotten bool
	drop              *Drop // has chosen the statement that is on its way
}

// The types of the messages that matter here.
const (
	simpleQuery   = 'Q'
	errorResponse = 'E'
	readyForQuery = 'Z'
)

func (l *link) carryRequests() {
	defer l.close()
	in := bufio.NewReader(l.client)
	var pending []byte
	for typeBytes := 0; ; typeBytes = 1 { // the first message has no type
		start := len(pending)
		var err error
		if pending, err = appendMessage(pending, in, typeBytes); err != nil {
			return
		}
		if message := pending[start:]; typeBytes == 1 && message[0] == simpleQuery && len(message) > 5 {
			l.offer(message[5 : len(message)-1])
		}
		if in.Buffered() == 0 {
			if !l.pass(l.server, pending) {
				return
			}
			pending = pending[:0]
		}
	}
}

func (l *link) carryReplies() {
	in := bufio.NewReader(l.server)
	var pending []byte
	for failed := false; ; {
		start := len(pending)
		var err error
		if pending, err = appendMessage(pending, in, 1); err != nil {
			l.pass(l.client, pending[:start])
			break
		}
		kind := pending[start]
		failed = failed || kind == errorResponse
		if drop := l.chosenBy(); drop != nil {
			if kind != readyForQuery {
				continue
			}
			if l.finishDrop(!failed) {
				if drop.loss == Silence {
					return // the link ends when the client gives up
				}
				break
			}
		}
		failed = failed && kind != readyForQuery
		if in.Buffered() == 0 {
			if !l.pass(l.client, pending) {
				break
			}
			pending = pending[:0]
		}
	}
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
	_, _ = l.client.Close(), l.server.Close() // either may be closed already
	if l.drop != nil {
		l.drop.taken, l.drop = false, nil
	}
	delete(l.proxy.links, l)
	l.proxy.changed.Broadcast()
}
