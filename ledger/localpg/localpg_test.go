//go:build unix

package localpg_test

import (
	"context"
	"database/sql"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/chiidem/idempotency/ledger/localpg"
)

// selectBinDir finds binaries that the server's account can run while that server lives.
const selectBinDir = `SELECT setting FROM pg_config WHERE name = 'BINDIR'`

func TestServerIsDurableAndPrivate(t *testing.T) {
	t.Setenv("PGPORT", "1")
	t.Setenv("PGDATA", "/nowhere")
	t.Setenv("TMPDIR", awkwardDir(t))
	pg := start(t, "")
	for setting, want := range map[string]string{
		"fsync": "on", "synchronous_commit": "on", "full_page_writes": "on",
		"server_encoding": "UTF8", "max_connections": "300", "listen_addresses": "",
	} {
		if got := query(t, pg.DSN(), `SHOW `+setting); got != want {
			t.Errorf("%s = %q, want %q", setting, got, want)
		}
	}
	temp, pid := locate(t, pg.DSN())
	info, err := os.Stat(temp)
	must(t, err)
	if info.Mode().Perm() != 0o700 {
		t.Errorf("the socket's folder has mode %v", info.Mode())
	}

	must(t, pg.Close())
	must(t, pg.Close())
	if !gone(temp, pid) {
		t.Errorf("Close left %s or process %d", temp, pid)
	}
}

func TestFolderKeepsItsDataAndServesOneServer(t *testing.T) {
	dir := awkwardDir(t)
	first := start(t, dir)
	query(t, first.DSN(), `CREATE TABLE kept AS SELECT 'value' AS v; SELECT ''`)
	_, err := localpg.Start(t.Context(), dir)
	wantError(t, err, "in use by another server")
	must(t, first.Close())

	// Downloaded binaries are found only from inside the module.
	t.Setenv("CHIIDEM_PG_BIN", query(t, start(t, "").DSN(), selectBinDir))
	t.Chdir(dir)
	if got := query(t, start(t, ".").DSN(), `TABLE kept`); got != "value" {
		t.Errorf("read %q after a restart", got)
	}
}

func TestDataSurvivesACrash(t *testing.T) {
	dir := t.TempDir()
	first := start(t, dir)
	query(t, first.DSN(), `CREATE TABLE kept AS SELECT 'value' AS v; SELECT ''`)
	temp, pid := locate(t, first.DSN())
	must(t, syscall.Kill(pid, syscall.SIGKILL))
	await(t, "the clean-up", func() bool { return gone(temp, pid) })
	wantError(t, first.Close(), "its log ends")

	if got := query(t, start(t, dir).DSN(), `TABLE kept`); got != "value" {
		t.Errorf("read %q after a crash", got)
	}
}

func TestBinariesMayBeInAClosedFolder(t *testing.T) {
	// Stand-ins that call the real programs keep the copy small.
	bin := filepath.Join(awkwardDir(t), "bin")
	must(t, os.Mkdir(bin, 0o700))
	installed := query(t, start(t, "").DSN(), selectBinDir)
	for name, extra := range map[string]string{"initdb": "", "postgres": "-c cluster_name=closed"} {
		script := "#!/bin/sh\nexec '" + filepath.Join(installed, name) + `' "$@" ` + extra
		must(t, os.WriteFile(filepath.Join(bin, name), []byte(script), 0o700))
	}
	t.Setenv("CHIIDEM_PG_BIN", bin)
	if got := query(t, start(t, "").DSN(), `SHOW cluster_name`); got != "closed" {
		t.Errorf("cluster_name = %q: other binaries ran", got)
	}
}

func TestFailedStartSaysWhyAndFreesTheFolder(t *testing.T) {
	dir := t.TempDir()
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := localpg.Start(ended, dir); !errors.Is(err, context.Canceled) {
		t.Errorf("error = %v, want the context's", err)
	}
	must(t, start(t, dir).Close())

	must(t, os.WriteFile(filepath.Join(dir, "postgres", "data", "postgresql.auto.conf"), []byte("no_such_setting = 1\n"), 0o600))
	_, err := localpg.Start(t.Context(), dir)
	wantError(t, err, "no_such_setting")

	_, err = localpg.Start(t.Context(), filepath.Join(dir, "postgres.log"))
	wantError(t, err, "not a directory")

	t.Setenv("CHIIDEM_PG_BIN", dir+"/missing")
	_, err = localpg.Start(t.Context(), dir)
	wantError(t, err, "CHIIDEM_PG_BIN")
}

func TestEnvironmentCannotRedirectTheDSN(t *testing.T) {
	t.Setenv("PGHOSTADDR", "not an address")
	_, err := localpg.Start(t.Context(), "")
	wantError(t, err, "PGHOSTADDR would send connections elsewhere")
}

// awkwardDir is closed to other users, too long for a socket and hard to quote.
func awkwardDir(t *testing.T) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "it's a, $long"+strings.Repeat(" name", 25))
	must(t, os.MkdirAll(dir, 0o700))
	return dir
}

func start(t *testing.T, dir string) *localpg.Server {
	t.Helper()
	pg, err := localpg.Start(t.Context(), dir)
	must(t, err)
	t.Cleanup(func() { pg.Close() })
	return pg
}

func query(t *testing.T, dsn, statement string) (value string) {
	t.Helper()
	db, err := sql.Open("postgres", dsn)
	must(t, err)
	defer db.Close()
	must(t, db.QueryRowContext(t.Context(), statement).Scan(&value))
	return value
}

// locate returns a server's temporary folder and process ID.
func locate(t *testing.T, dsn string) (temp string, pid int) {
	t.Helper()
	pid, err := strconv.Atoi(query(t, dsn, `SELECT split_part(pg_read_file('postmaster.pid'), E'\n', 1)`))
	must(t, err)
	return query(t, dsn, `SHOW unix_socket_directories`), pid
}

func gone(temp string, pid int) bool {
	_, err := os.Stat(temp)
	return errors.Is(err, fs.ErrNotExist) && errors.Is(syscall.Kill(pid, 0), syscall.ESRCH)
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("error = %v, want one with %q", err, text)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
