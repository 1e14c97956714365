package testapp

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"os"
	"os/exec"
	"os/signal"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/chiidem/idempotency/ledger"
)

// childVariable tells a program that it was started to be the app. The child
// reads its Config from standard input, prints its URL, prints a line whenever
// an attempt halts or has a mishap, and lets a halted one go on for each line
// that it reads. On SIGTERM it shuts down.
const (
	childVariable = "CHIIDEM_TESTAPP"
	halted        = "halted"
)

// ServeIfChild never returns in a process from [Start]. Call it first in main
// or TestMain.
func ServeIfChild() {
	if os.Getenv(childVariable) == "" {
		return
	}
	if err := serve(); err != nil {
		fmt.Fprintln(os.Stderr, "testapp:", err)
		os.Exit(1)
	}
	os.Exit(0)
}

func serve() error {
	input := bufio.NewScanner(os.Stdin)
	input.Scan()
	var config Config
	if err := json.Unmarshal(input.Bytes(), &config); err != nil {
		return err
	}
	proceed := make(chan struct{}, maxHalted)
	go func() {
		for input.Scan() {
			proceed <- struct{}{}
		}
		os.Exit(0) // the parent has gone
	}()
	halt := func() {
		fmt.Println(halted)
		<-proceed
	}
	note := func(mishap string) { fmt.Println(mishap) }
	terminated := make(chan os.Signal, 1)
	signal.Notify(terminated, syscall.SIGTERM)

	app, err := open(context.Background(), config, halt, note)
	for errors.Is(err, ledger.ErrUnavailable) { // it may start in the middle of an outage
		time.Sleep(50 * time.Millisecond)
		app, err = open(context.Background(), config, halt, note)
	}
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	fmt.Printf("http://%s\n", listener.Addr())
	server := &http.Server{Handler: app}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-terminated:
	}
	// The parent bounds the wait.
	return errors.Join(server.Shutdown(context.Background()), app.shutdown(context.Background()))
}

const maxHalted = 16

// Process is an app in a process of its own, which ends when its parent does.
type Process struct {
	URL string
	// Halted has a value for each attempt that has reached its HaltAt.
	Halted chan struct{}

	cmd             *exec.Cmd
	input           io.Writer
	killed, stopped atomic.Bool
	exited          chan struct{}
	err             error // set before exited is closed

	mu      sync.Mutex
	mishaps map[string]int
}

// ErrDied is a process that ended by itself, as after a panic or a data race,
// or that failed to shut down.
var ErrDied = errors.New("the app died")

// Start runs program, which calls [ServeIfChild], and waits until it listens.
func Start(ctx context.Context, program string, config Config) (*Process, error) {
	cmd := exec.Command(program)
	cmd.Env = append(os.Environ(), childVariable+"=1", "GORACE=halt_on_error=1")
	cmd.Stderr = os.Stderr
	// The system hangs up on a frozen group whose parent has died.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	input, inErr := cmd.StdinPipe()
	output, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr); err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p := &Process{Halted: make(chan struct{}, maxHalted), cmd: cmd, input: input, exited: make(chan struct{}), mishaps: map[string]int{}}
	url := make(chan string, 1)
	go p.watch(bufio.NewScanner(output), url)
	_ = json.NewEncoder(input).Encode(config) // a child that cannot read has exited
	select {
	case p.URL = <-url:
		return p, nil
	case <-p.exited:
		return nil, p.err
	case <-ctx.Done():
		return nil, errors.Join(fmt.Errorf("start the app: %w", context.Cause(ctx)), p.Kill())
	}
}

func (p *Process) watch(output *bufio.Scanner, url chan<- string) {
	defer close(p.exited)
	if output.Scan() {
		url <- output.Text()
	}
	for output.Scan() {
		if output.Text() == halted {
			p.Halted <- struct{}{}
			continue
		}
		p.mu.Lock()
		p.mishaps[output.Text()]++
		p.mu.Unlock()
	}
	_ = p.cmd.Wait() // the state says more
	state := p.cmd.ProcessState
	if asked := p.killed.Load() && !state.Exited() || p.stopped.Load() && state.Success(); !asked {
		p.err = fmt.Errorf("%w: %v", ErrDied, state)
	}
}

// Mishaps counts the panics and the like that the app has had on purpose.
func (p *Process) Mishaps() map[string]int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return maps.Clone(p.mishaps)
}

// Wait returns once the process has ended: nil, or [ErrDied].
func (p *Process) Wait() error {
	<-p.exited
	return p.err
}

// Stop has the app shut down its server and then its ledger, and waits for the
// end. It kills a process that outlasts ctx.
func (p *Process) Stop(ctx context.Context) error {
	p.stopped.Store(true)
	_ = p.cmd.Process.Signal(syscall.SIGTERM) // fails only when it has ended
	select {
	case <-p.exited:
		return p.err
	case <-ctx.Done():
		return errors.Join(fmt.Errorf("stop the app: %w", context.Cause(ctx)), p.Kill())
	}
}

// Proceed lets a halted attempt go on.
func (p *Process) Proceed() error {
	_, err := fmt.Fprintln(p.input)
	return err
}

// Freeze sends SIGSTOP.
func (p *Process) Freeze() error { return p.cmd.Process.Signal(syscall.SIGSTOP) }

// Thaw sends SIGCONT.
func (p *Process) Thaw() error { return p.cmd.Process.Signal(syscall.SIGCONT) }

// Kill sends SIGKILL and then waits as Wait does.
func (p *Process) Kill() error {
	p.killed.Store(true)
	_ = p.cmd.Process.Kill() // fails only when it has ended
	return p.Wait()
}
