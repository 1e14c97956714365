//go:build unix

package main

import (
	"bufio"
	"context"
	"errors"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
)

// The test binary stands in for ledgerctl where a test needs a process.
func TestMain(m *testing.M) {
	if os.Getenv("LEDGERCTL_TEST_MAIN") != "" {
		main()
	}
	m.Run()
}

// screen is what a command has written so far.
type screen struct {
	mu   sync.Mutex
	text strings.Builder
}

func (s *screen) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.Write(p)
}

func (s *screen) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.String()
}

func (w *world) process(args ...string) (*exec.Cmd, *screen) {
	ctx, cancel := context.WithTimeout(w.Context(), patience)
	w.Cleanup(cancel)
	self, err := os.Executable()
	w.ok(err)
	cmd, stderr := exec.CommandContext(ctx, self, args...), new(screen)
	cmd.Env, cmd.Stderr = append(os.Environ(), "LEDGERCTL_TEST_MAIN=1", "DATABASE_URL="+w.dsn), stderr
	return cmd, stderr
}

// wantStatus waits for cmd, and numbers its end as a shell does.
func (w *world) wantStatus(cmd *exec.Cmd, want int) {
	w.Helper()
	err := cmd.Wait()
	got := cmd.ProcessState.ExitCode()
	if status := cmd.ProcessState.Sys().(syscall.WaitStatus); status.Signaled() {
		got = exitSignal + int(status.Signal())
	}
	if got != want {
		w.Errorf("ended with %d (%v), want %d", got, err, want)
	}
}

func TestTheProcessEndsWithTheCommandsStatus(t *testing.T) {
	w := newWorld(t)
	for line, want := range map[string]int{"stats": 0, "show --tenant acme none": 1, "purge --tenant acme": 2} {
		cmd, _ := w.process(strings.Fields(line)...)
		w.ok(cmd.Start())
		w.wantStatus(cmd, want)
	}
}

func TestAClosedPipeEndsTheProcessInSilence(t *testing.T) {
	w := newWorld(t)
	w.seed(2000) // more than a pipe holds
	cmd, stderr := w.process("receipts", "--tenant", "acme", "--format", "jsonl")
	pipe, err := cmd.StdoutPipe()
	w.ok(err)
	w.ok(cmd.Start())
	line, err := bufio.NewReader(pipe).ReadString('\n')
	w.ok(errors.Join(err, pipe.Close()))
	w.says(line, `"k2000"`)
	if w.wantStatus(cmd, 141); stderr.String() != "" {
		t.Errorf("complained: %s", stderr)
	}
}

func TestOutputThatCannotBeWrittenIsAFailure(t *testing.T) {
	w := newWorld(t)
	for _, line := range []string{"stats", "stats --format csv", "stats --format jsonl", "sweep", "help"} {
		var complaint strings.Builder
		full := writerFunc(func([]byte) (int, error) { return 0, syscall.ENOSPC })
		if status := run(t.Context(), strings.Fields(line), environment{databaseURL: w.dsn, stdout: full, stderr: &complaint}); status != exitFailure {
			t.Errorf("%s: status %d", line, status)
		}
		w.says(complaint.String(), "no space left")
	}
}

func TestCtrlCEndsACommandThatWaitsOnTheDatabase(t *testing.T) {
	w := newWorld(t)
	w.seed(1)
	unlock := w.lock("chiidem_goose_version")
	cmd, stderr := w.process("migrate", "down", "--yes")
	w.ok(cmd.Start())
	w.until("it waits for the table", func() (waiting bool) {
		w.ok(w.db.Get(&waiting, `SELECT EXISTS (SELECT FROM pg_locks WHERE NOT granted AND relation = 'chiidem_goose_version'::regclass
			AND database = (SELECT oid FROM pg_database WHERE datname = current_database()))`))
		return waiting
	})
	w.ok(cmd.Process.Signal(os.Interrupt))
	w.wantStatus(cmd, 130)
	w.says(stderr.String(), "ledgerctl: interrupted")
	unlock()
	w.wantRows("chiidem_receipts", 1)
}

func TestASignalEndsACommandWhoseServerIsSilent(t *testing.T) {
	w := offline(t)
	addr, listener := w.listen()
	w.dsn = "postgres://app@" + addr + "/shop"
	cmd, stderr := w.process("stats", "--timeout", "1h")
	w.ok(cmd.Start())
	conn, err := listener.Accept()
	w.ok(err)
	defer conn.Close()
	w.ok(cmd.Process.Signal(syscall.SIGTERM))
	w.wantStatus(cmd, 143)
	w.says(stderr.String(), "ledgerctl: interrupted")
}

func TestLongWorkShowsProgressAndWipesItBeforeTheResult(t *testing.T) {
	w := newWorld(t)
	w.request("acme", "old")
	w.db.MustExec(`UPDATE chiidem_requests SET expires_at = 'epoch'`)
	unlock := w.lock("chiidem_requests")
	terminal, status := new(screen), make(chan int)
	go func() {
		status <- run(t.Context(), []string{"sweep"}, environment{databaseURL: w.dsn, stdout: terminal, stderr: terminal, watched: true})
	}()
	w.until("progress shows", func() bool { return strings.Contains(terminal.String(), "Deleting expired requests (") })
	unlock()
	if <-status != 0 || !strings.HasSuffix(terminal.String(), clearLine+"Deleted 1 expired request.\n") {
		t.Errorf("the terminal shows %q", terminal)
	}
}

func TestARemovalCountsItsRowsOnTheTerminal(t *testing.T) {
	w := newWorld(t)
	w.seed(600)
	unlock := w.lock("chiidem_requests IN SHARE MODE") // they go after the receipts
	terminal, status := new(screen), make(chan int)
	go func() {
		status <- run(t.Context(), []string{"remove-tenant", "--tenant=acme", "--yes"},
			environment{databaseURL: w.dsn, stdout: terminal, stderr: terminal, watched: true})
	}()
	w.until("progress shows", func() bool { return strings.Contains(terminal.String(), "Removing: 600 (") })
	unlock()
	if <-status != 0 || !strings.HasSuffix(terminal.String(), clearLine+"Removed 0 requests, 0 actions, 600 receipts, 0 plans.\n") {
		t.Errorf("the terminal shows %q", terminal)
	}
}

func TestAnExportToAFileCountsItsRowsOnTheTerminal(t *testing.T) {
	w := newWorld(t)
	w.seed(150)
	terminal, pages := new(screen), 0
	file := writerFunc(func(p []byte) (int, error) {
		if pages++; pages == 2 {
			w.until("progress shows", func() bool { return strings.Contains(terminal.String(), "Listing receipts: 100 (") })
		}
		return len(p), nil
	})
	status := run(t.Context(), []string{"receipts", "--tenant", "acme"},
		environment{databaseURL: w.dsn, stdout: file, stderr: terminal, watched: true, toFile: true})
	if status != 0 || pages != 2 || !strings.HasSuffix(terminal.String(), clearLine) {
		t.Errorf("status %d after %d pages; the terminal shows %q", status, pages, terminal)
	}
}
