//go:build unix

package localpg_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/chiidem/idempotency/ledger/localpg"
)

// TestMain doubles as a program that starts a server and waits to be killed.
func TestMain(m *testing.M) {
	dir, child := os.LookupEnv("LOCALPG_TEST_DIR")
	if !child {
		os.Exit(m.Run())
	}
	pg, err := localpg.Start(context.Background(), dir)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(pg.DSN())
	_, _ = io.Copy(io.Discard, os.Stdin) // ends with the test
}

func TestKilledProgramLeavesNothingBehind(t *testing.T) {
	cmd := exec.Command(os.Args[0])
	dsn := startProgram(t, cmd, "")
	temp, pid := locate(t, dsn)
	must(t, cmd.Process.Kill())
	await(t, "the clean-up", func() bool { return gone(temp, pid) })
}

func TestRestartRightAfterAKillFindsTheData(t *testing.T) {
	dir := t.TempDir()
	cmd := exec.Command(os.Args[0])
	dsn := startProgram(t, cmd, dir)
	query(t, dsn, `CREATE TABLE kept AS SELECT 'value' AS v; SELECT ''`)
	_, err := localpg.Start(t.Context(), dir)
	wantError(t, err, "in use by another server")

	must(t, cmd.Process.Kill())
	wantError(t, cmd.Wait(), "killed")
	if got := query(t, start(t, dir).DSN(), `TABLE kept`); got != "value" {
		t.Errorf("read %q after a kill", got)
	}
}

// Root hands this test to the server's account; anyone else runs it as they are.
func TestOrdinaryUserRunsAServer(t *testing.T) {
	// A running server's folder is the one place known to belong to that account.
	dsn := start(t, "").DSN()
	temp, _ := locate(t, dsn)
	info, err := os.Stat(temp)
	must(t, err)
	owner := info.Sys().(*syscall.Stat_t)
	if owner.Uid == 0 {
		t.Fatal("the server runs as root")
	}
	program, err := os.ReadFile(os.Args[0])
	must(t, err)
	cmd := exec.Command(filepath.Join(temp, "program"))
	must(t, os.WriteFile(cmd.Path, program, 0o700))
	must(t, os.Chmod(cmd.Path, 0o755))
	cmd.Dir = temp
	cmd.Env = []string{"CHIIDEM_PG_BIN=" + query(t, dsn, selectBinDir)}
	if os.Geteuid() == 0 {
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: owner.Uid, Gid: owner.Gid}}
	}

	dsn = startProgram(t, cmd, "my data")
	if got := query(t, dsn, `SHOW data_directory`); !strings.HasSuffix(got, "/my data/postgres/data") {
		t.Errorf("data_directory = %q", got)
	}
	temp, pid := locate(t, dsn)
	must(t, cmd.Process.Kill())
	await(t, "the clean-up", func() bool { return gone(temp, pid) })
}

func startProgram(t *testing.T, cmd *exec.Cmd, dir string) (dsn string) {
	t.Helper()
	cmd.Env = append(cmd.Environ(), "LOCALPG_TEST_DIR="+dir)
	cmd.Stderr = os.Stderr
	stdin, err := cmd.StdinPipe()
	must(t, err)
	stdout, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() {
		stdin.Close()
		_ = cmd.Wait() // killed on purpose
	})
	dsn, err = bufio.NewReader(stdout).ReadString('\n')
	must(t, err)
	return dsn
}
