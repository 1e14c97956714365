package main

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/chiidem/idempotency/ledger/ledgertest"
)

func TestTheBinary(t *testing.T) {
	t.Parallel()
	binary := filepath.Join(t.TempDir(), "example_app")
	if out, err := exec.Command("go", "build", "-o", binary, ".").CombinedOutput(); err != nil {
		t.Fatalf("go build: %v\n%s", err, out)
	}
	t.Run("answers the README on its private database", func(t *testing.T) {
		tryIt(t, binary, "DATABASE_URL=", "DATA_DIR="+t.TempDir())
	})
	t.Run("answers the README on DATABASE_URL", func(t *testing.T) {
		tryIt(t, binary, "DATABASE_URL="+ledgertest.DSN(t))
	})
	t.Run("finishes a request before it stops", func(t *testing.T) {
		finishRequest(t, start(t, binary, "DATABASE_URL="+ledgertest.DSN(t)))
	})
}

func tryIt(t *testing.T, binary string, env ...string) {
	const replayed = "Idempotency-Replayed: true"
	wants := [][]string{
		{"201 Created", "Location: /orders/1"},
		{"201 Created", "Location: /orders/1", replayed},
		{"409 Conflict", `"code":"idempotency_conflict"`},
		{"200 OK", `"disposition":"APPLIED"`},
		{"200 OK", `"disposition":"DEDUP"`},
		{"200 OK", `"disposition":"DEDUP"`, `"idempotency_key":"refund:order:1"`},
	}
	lines := readmeLines(t)
	if len(lines) != len(wants) {
		t.Fatalf("the README has %d curl lines, and this test knows %d", len(lines), len(wants))
	}
	app := start(t, binary, env...)
	bodies := make([]string, len(lines))
	for i, line := range lines {
		var head string
		head, bodies[i] = app.curl(t, line)
		for _, want := range wants[i] {
			if !strings.Contains(head+bodies[i], want) || strings.Contains(head, replayed) != (i == 1) {
				t.Fatalf("%s\nwant %q, got:\n%s\n\n%s", line, wants[i], head, bodies[i])
			}
		}
	}
	if bodies[1] != bodies[0] {
		t.Errorf("the replay is %s, want %s", bodies[1], bodies[0])
	}
	if !strings.Contains(bodies[5], "["+strings.TrimSpace(bodies[4])+"]") {
		t.Errorf("the list is %s, want only the duplicate's receipt %s", bodies[5], bodies[4])
	}
	app.terminate(t)
	app.wait(t)

	app = start(t, binary, env...)
	if head, body := app.curl(t, lines[1]); !strings.Contains(head, replayed) || body != bodies[0] {
		t.Errorf("after a restart, want a replay of %s, got:\n%s\n\n%s", bodies[0], head, body)
	}
	_, orders := app.curl(t, `curl -i 127.0.0.1:8080/orders -H 'Authorization: Bearer acme'`)
	if strings.Count(orders, `"id"`) != 1 || !strings.Contains(orders, `"refunded_cents":500,`) {
		t.Errorf("after a restart, want one order, refunded once, got %s", orders)
	}
	app.terminate(t)
	app.wait(t)
}

func finishRequest(t *testing.T, app *process) {
	conn, err := net.Dial("tcp", app.addr)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	answers := bufio.NewReader(conn)
	expectStatus := func(status int) {
		if resp, err := http.ReadResponse(answers, nil); err != nil || resp.StatusCode != status {
			t.Fatalf("want status %d, got %v, %v", status, resp, err)
		}
	}
	// "100 Continue" says that the request has reached the middleware.
	fmt.Fprintf(conn, "POST /orders HTTP/1.1\r\nHost: shop\r\nAuthorization: Bearer acme\r\nIdempotency-Key: k\r\n"+
		"Expect: 100-continue\r\nContent-Length: %d\r\n\r\n", len(anOrder))
	expectStatus(http.StatusContinue)
	app.terminate(t)
	fmt.Fprint(conn, anOrder)
	expectStatus(http.StatusCreated)
	app.wait(t)
}

// readmeLines returns the commands of the first sh block under "## Try it".
func readmeLines(t *testing.T) (lines []string) {
	readme, err := os.ReadFile("../README.md")
	if err != nil {
		t.Fatal(err)
	}
	block := regexp.MustCompile("(?s)\n## Try it\n.*?```sh\n(.*?)```").FindSubmatch(readme)
	if block == nil {
		t.Fatal(`the README has no sh block under "## Try it"`)
	}
	for line := range strings.Lines(strings.ReplaceAll(string(block[1]), "\\\n", "")) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			lines = append(lines, line)
		}
	}
	return lines
}

type process struct {
	cmd  *exec.Cmd
	log  *bufio.Reader
	addr string
}

func start(t *testing.T, binary string, env ...string) *process {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), binary)
	cmd.Env = append(append(os.Environ(), "ADDR=127.0.0.1:0"), env...)
	log, err := cmd.StderrPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	hung := time.AfterFunc(3*time.Minute, func() { _ = cmd.Process.Kill() })
	t.Cleanup(func() {
		hung.Stop()
		_ = cmd.Wait() // after a failure; the test's context has killed it
	})
	p := &process{cmd: cmd, log: bufio.NewReader(log)}
	p.addr = p.await(t, "listening on http://")
	return p
}

// await reads the log up to text, and returns the rest of that line.
func (p *process) await(t *testing.T, text string) string {
	t.Helper()
	for {
		line, err := p.log.ReadString('\n')
		if _, rest, found := strings.Cut(line, text); found {
			return strings.TrimSpace(rest)
		}
		if t.Log(strings.TrimSpace(line)); err != nil {
			t.Fatalf("the app never logged %q: %v", text, err)
		}
	}
}

func (p *process) terminate(t *testing.T) {
	t.Helper()
	if err := p.cmd.Process.Signal(syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	p.await(t, "shutting down")
}

func (p *process) wait(t *testing.T) {
	t.Helper()
	rest, _ := io.ReadAll(p.log) // only for the message below
	if err := p.cmd.Wait(); err != nil {
		t.Fatalf("the app ended with %v:\n%s", err, rest)
	}
}

// curl runs a shell line against this process, in place of the default address.
func (p *process) curl(t *testing.T, line string) (head, body string) {
	t.Helper()
	if !strings.HasPrefix(line, "curl ") || !strings.Contains(line, "127.0.0.1:8080") {
		t.Fatalf("not a curl line for 127.0.0.1:8080: %s", line)
	}
	cmd := exec.CommandContext(t.Context(), "sh", "-c", strings.ReplaceAll(line, "127.0.0.1:8080", p.addr))
	cmd.Env = append(os.Environ(), "no_proxy=127.0.0.1")
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v", line, err)
	}
	head, body, _ = strings.Cut(string(out), "\r\n\r\n")
	return head, body
}
