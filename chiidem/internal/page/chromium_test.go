//go:build browser

package page_test

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"
)

// browser is one tab of a headless Chromium, driven by its DevTools protocol
// over a pair of pipes.
type browser struct {
	t       *testing.T
	to      *os.File
	from    *bufio.Reader
	session string
	lastID  int
	loaded  bool
	// complaints has what the browser logged, policy violations included.
	complaints []string
}

func findChromium(t *testing.T) string {
	for _, name := range []string{"chromium", "chromium-browser", "google-chrome"} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	t.Fatal("these tests need chromium on PATH")
	return ""
}

func newBrowser(t *testing.T) *browser {
	args := append(strings.Fields(`--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
		--disable-component-update --disable-sync --hide-scrollbars --no-proxy-server --remote-debugging-pipe`),
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--user-data-dir="+t.TempDir())
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // it will not start as root otherwise
	}
	commands, to, err1 := os.Pipe()
	from, answers, err2 := os.Pipe()
	if err := cmp.Or(err1, err2); err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command(findChromium(t), args...)
	cmd.ExtraFiles, cmd.SysProcAttr = []*os.File{commands, answers}, &syscall.SysProcAttr{Setpgid: true}
	if err := cmp.Or(cmd.Start(), commands.Close(), answers.Close(), from.SetDeadline(time.Now().Add(5*time.Minute))); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) // with its helpers
		_, _, _ = cmd.Wait(), to.Close(), from.Close()
	})

	b := &browser{t: t, to: to, from: bufio.NewReader(from)}
	target := b.call("Target.createTarget", `{"url":"about:blank"}`).TargetID
	b.session = b.call("Target.attachToTarget", fmt.Sprintf(`{"targetId":%q,"flatten":true}`, target)).SessionID
	b.call("Page.enable", `{}`)
	b.call("Log.enable", `{}`)
	b.call("Emulation.setFocusEmulationEnabled", `{"enabled":true}`)
	return b
}

// result has the members of every result that the tests read.
type result struct {
	TargetID, SessionID string
	Data                []byte
	Result              struct{ Value string }
	ExceptionDetails    json.RawMessage
}

type message struct {
	ID     int
	Method string
	Params struct{ Entry struct{ Text, URL string } }
	Result result
	Error  json.RawMessage
}

func (b *browser) read() (m message) {
	b.t.Helper()
	text, err := b.from.ReadBytes(0)
	if err != nil {
		b.t.Fatalf("chromium: %v", err)
	}
	if err := json.Unmarshal(text[:len(text)-1], &m); err != nil || m.Error != nil || m.Result.ExceptionDetails != nil {
		b.t.Fatalf("chromium: %s (%v)", text, err)
	}
	switch m.Method {
	case "Page.loadEventFired":
		b.loaded = true
	case "Log.entryAdded":
		b.complaints = append(b.complaints, m.Params.Entry.Text+" "+m.Params.Entry.URL)
	case "Page.javascriptDialogOpening":
		b.t.Fatal("a script opened a dialog")
	}
	return m
}

func (b *browser) call(method, params string) result {
	b.t.Helper()
	b.lastID++
	session := ""
	if b.session != "" {
		session = fmt.Sprintf(`"sessionId":%q,`, b.session)
	}
	fmt.Fprintf(b.to, `{%s"id":%d,"method":%q,"params":%s}`+"\x00", session, b.lastID, method, params)
	for {
		if m := b.read(); m.ID == b.lastID {
			return m.Result
		}
	}
}

func quote(s string) []byte {
	text, _ := json.Marshal(s) // a string always encodes
	return text
}

// eval returns the value of a JavaScript expression, as text.
func (b *browser) eval(expression string) string {
	b.t.Helper()
	return b.call("Runtime.evaluate", fmt.Sprintf(`{"expression":%s}`, quote("String("+expression+")"))).Result.Value
}

func (b *browser) expect(expression, want string) {
	b.t.Helper()
	if got := b.eval(expression); got != want {
		b.t.Errorf("at %s, %s is %q, want %q", b.eval("location.search"), expression, got, want)
	}
}

// load does something that leads to another page, and waits for that page.
func (b *browser) load(leave func()) {
	b.t.Helper()
	b.loaded = false
	for leave(); !b.loaded; {
		b.read()
	}
}

func (b *browser) open(url string) {
	b.t.Helper()
	b.load(func() { b.call("Page.navigate", fmt.Sprintf(`{"url":%s}`, quote(url))) })
}

func (b *browser) resize(width, height int, mobile bool) {
	b.call("Emulation.setDeviceMetricsOverride",
		fmt.Sprintf(`{"width":%d,"height":%d,"mobile":%t,"deviceScaleFactor":1}`, width, height, mobile))
}

func (b *browser) write(text string) {
	b.call("Input.insertText", fmt.Sprintf(`{"text":%s}`, quote(text)))
}

func (b *browser) enter() {
	b.call("Input.dispatchKeyEvent", `{"type":"keyDown","key":"Enter","windowsVirtualKeyCode":13,"text":"\r"}`)
}

// tabTo presses Tab until the focus is on selector, where it must show.
func (b *browser) tabTo(selector string) {
	b.t.Helper()
	for range 200 {
		b.call("Input.dispatchKeyEvent", `{"type":"rawKeyDown","key":"Tab","windowsVirtualKeyCode":9}`)
		if b.eval(fmt.Sprintf("document.activeElement.matches(%s)", quote(selector))) == "true" {
			b.expect("getComputedStyle(document.activeElement).outlineStyle", "solid")
			return
		}
	}
	b.t.Fatalf("Tab never reaches %s", selector)
}
