package main

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/chiidem/idempotency/scripts/internal/faultproxy"
	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

// server is a place for one app process at a time, behind a proxy of its own.
type server struct {
	number  int
	proxy   *faultproxy.Proxy
	client  *testapp.Client
	abort   func(error) // ends the run
	program string
	config  testapp.Config
	process atomic.Pointer[testapp.Process] // nil while it is down
	load    atomic.Int64                    // attempts in flight
	idle    testapp.Usage                   // what the process held before its first request

	started []*testapp.Process
	killed  []string // the names of those that got SIGKILL
}

func (s *server) start(ctx context.Context) error {
	s.config.Name = fmt.Sprintf("process %d of server %d", len(s.started), s.number)
	process, err := testapp.Start(ctx, s.program, s.config)
	if err != nil {
		return err
	}
	s.started = append(s.started, process)
	go func() {
		if err := process.Wait(); err != nil {
			s.abort(err)
		}
	}()
	s.idle, err = s.client.Usage(ctx, process.URL)
	s.process.Store(process)
	return err
}

func (s *server) kill() error {
	if process := s.process.Swap(nil); process != nil {
		s.killed = append(s.killed, s.config.Name)
		return process.Kill()
	}
	return nil
}

// restart lets the process finish its work first.
func (s *server) restart(ctx context.Context) error {
	process := s.process.Swap(nil)
	s.client.Hangup() // net/http would wait five seconds for a connection that was never used
	if err := process.Stop(ctx); err != nil {
		return err
	}
	return s.start(ctx)
}
