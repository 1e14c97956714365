package main

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// sockets is a dialer for the driver that counts what is still open. The driver
// cancels a statement over a connection of its own, in the background, and
// PgBouncer 1.18 crashes if the process hangs up on that one by exiting.
type sockets struct{ open atomic.Int32 }

func (s *sockets) Dial(network, address string) (net.Conn, error) {
	return s.DialContext(context.Background(), network, address)
}

func (s *sockets) DialTimeout(network, address string, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	return s.DialContext(ctx, network, address)
}

func (s *sockets) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	s.open.Add(1)
	closed := sync.OnceFunc(func() { s.open.Add(-1) })
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		closed()
		return nil, err
	}
	return socket{conn, closed}, nil
}

// drain waits, for no longer than limit, until every connection is closed.
func (s *sockets) drain(limit time.Duration) {
	for deadline := time.Now().Add(limit); s.open.Load() > 0 && time.Now().Before(deadline); {
		time.Sleep(10 * time.Millisecond)
	}
}

type socket struct {
	net.Conn
	closed func()
}

func (s socket) Close() error {
	defer s.closed()
	return s.Conn.Close()
}
