// Package faultproxy is a loopback proxy in front of PostgreSQL that slows and
// breaks connections in the ways that networks do. It speaks no TLS.
package faultproxy

import (
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lib/pq"
)

// Proxy passes connections on to one server until it is told to misbehave.
type Proxy struct {
	dsn      string
	listener net.Listener
	running  sync.WaitGroup

	delay, rate, roundTrips, sent atomic.Int64

	mu               sync.Mutex
	changed          *sync.Cond
	network, address string
	links            map[*link]struct{}
	drops            []*Drop
	stalls, refusals int
}

// Start listens on 127.0.0.1 for the server that dsn, in key=value form, names
// by Unix socket or by TCP.
func Start(dsn string) (*Proxy, error) {
	p := &Proxy{links: map[*link]struct{}{}}
	p.changed = sync.NewCond(&p.mu)
	err := p.Retarget(dsn)
	if err != nil {
		return nil, err
	}
	if p.listener, err = net.Listen("tcp", "127.0.0.1:0"); err != nil {
		return nil, err
	}
	_, port, _ := net.SplitHostPort(p.listener.Addr().String()) // a listener's address has both
	p.dsn = fmt.Sprintf("%s host=127.0.0.1 port=%s sslmode=disable", dsn, port)
	p.running.Go(p.accept)
	return p, nil
}

// DSN is the connection string that leads through the proxy.
func (p *Proxy) DSN() string { return p.dsn }

// Retarget sends new connections to the server that dsn names.
func (p *Proxy) Retarget(dsn string) error {
	config, err := pq.NewConfig(dsn)
	if err != nil {
		return fmt.Errorf("faultproxy: %w", err)
	}
	if config.Hostaddr.IsValid() || len(config.Multi) > 0 {
		return errors.New("faultproxy: hostaddr or a second host would lead round the proxy")
	}
	port := strconv.Itoa(int(config.Port))
	p.mu.Lock()
	defer p.mu.Unlock()
	p.network, p.address = "tcp", net.JoinHostPort(config.Host, port)
	if filepath.IsAbs(config.Host) {
		p.network, p.address = "unix", filepath.Join(config.Host, ".s.PGSQL."+port)
	}
	return nil
}

// Connections is the number of connections that are open.
func (p *Proxy) Connections() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.links)
}

// RoundTrips counts the times that a client has spoken first or after an answer.
func (p *Proxy) RoundTrips() int64 { return p.roundTrips.Load() }

// Delay adds d to each round trip from now on.
func (p *Proxy) Delay(d time.Duration) { p.delay.Store(int64(d)) }

// Sent counts the bytes that clients have sent, whether or not they have arrived.
func (p *Proxy) Sent() int64 { return p.sent.Load() }

// Throttle limits what each connection carries to the server, from now on and for
// what is on its way. Zero is no limit.
func (p *Proxy) Throttle(bytesPerSecond int64) { p.rate.Store(bytesPerSecond) }

// Close ends every connection and waits until the proxy has stopped.
func (p *Proxy) Close() {
	_ = p.listener.Close() // fails only when closed already
	p.Refuse()
	p.running.Wait()
}

// Stall holds back all traffic, that of new connections too. After resume it
// arrives late, even if its sender has given up.
func (p *Proxy) Stall() (resume func()) { return p.raise(&p.stalls) }

// Refuse ends every connection, and each new one until resume.
func (p *Proxy) Refuse() (resume func()) {
	resume = p.raise(&p.refusals)
	p.mu.Lock()
	defer p.mu.Unlock()
	for l := range p.links {
		l.closeLocked()
	}
	return resume
}

// Forget silences the open connections for good, as a server that has vanished
// does: their sessions end, and their clients are never told.
func (p *Proxy) Forget() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for l := range p.links {
		l.forgotten = true
		l.leaveServerLocked()
	}
	p.changed.Broadcast()
}

func (p *Proxy) raise(level *int) (lower func()) {
	add := func(n int) {
		p.mu.Lock()
		defer p.mu.Unlock()
		*level += n
		p.changed.Broadcast()
	}
	add(1)
	return sync.OnceFunc(func() { add(-1) })
}

func (p *Proxy) accept() {
	for {
		client, err := p.listener.Accept()
		if err != nil {
			return
		}
		p.running.Go(func() { p.serve(client) })
	}
}

func (p *Proxy) serve(client net.Conn) {
	defer client.Close()
	p.mu.Lock()
	network, address := p.network, p.address
	p.mu.Unlock()
	server, err := net.Dial(network, address)
	if err != nil {
		return
	}
	l := &link{proxy: p, client: client, server: server}
	l.answered.Store(true)
	p.mu.Lock()
	if p.links[l] = struct{}{}; p.refusals > 0 {
		l.closeLocked()
	}
	p.mu.Unlock()
	p.running.Go(l.carryReplies)
	l.carryRequests()
}
