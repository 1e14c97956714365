//go:build unix

package localpg

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

// An account is who the server runs as. The zero value is the caller.
type account struct{ other *syscall.Credential }

// pickAccount chooses for root, which PostgreSQL refuses to run as: whoever owns
// the data already, else postgres, else nobody.
func pickAccount(data fs.FileInfo) (account, error) {
	if os.Geteuid() != 0 {
		return account{}, nil
	}
	if owner, ok := data.Sys().(*syscall.Stat_t); ok && owner.Uid != 0 {
		return account{&syscall.Credential{Uid: owner.Uid, Gid: owner.Gid}}, nil
	}
	for _, name := range []string{"postgres", "nobody"} {
		u, err := user.Lookup(name)
		if err != nil {
			continue
		}
		uid, uidErr := strconv.ParseUint(u.Uid, 10, 32)
		gid, gidErr := strconv.ParseUint(u.Gid, 10, 32)
		if uidErr == nil && gidErr == nil {
			return account{&syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}}, nil
		}
	}
	return account{}, errors.New("PostgreSQL cannot run as root, and there is no user postgres or nobody")
}

// command runs as the account, in a session of its own so that a Ctrl-C does
// not take the database from a program that is still shutting down. The
// caller's PG variables stay behind.
func (a account) command(ctx context.Context, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir = "/"
	cmd.Env = []string{"PATH=/usr/bin:/bin:" + os.Getenv("PATH"), "LC_ALL=C"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: a.other, Setsid: true}
	return cmd
}

// canRun reports whether the account may execute program.
func (a account) canRun(ctx context.Context, program string) bool {
	return a.other == nil || !errors.Is(a.command(ctx, program, "--version").Run(), fs.ErrPermission)
}

// give makes the account the owner of a tree that root has just created. The
// top goes last, so that nothing below can change during the walk.
func (a account) give(tree string) error {
	if a.other == nil {
		return nil
	}
	entries, err := os.ReadDir(tree)
	for _, e := range entries {
		path := filepath.Join(tree, e.Name())
		if e.IsDir() {
			err = errors.Join(err, a.give(path))
		} else {
			err = errors.Join(err, a.own(path))
		}
	}
	return errors.Join(err, a.own(tree))
}

func (a account) own(path string) error {
	if a.other == nil {
		return nil
	}
	return os.Lchown(path, int(a.other.Uid), int(a.other.Gid))
}
