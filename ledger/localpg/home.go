//go:build unix

package localpg

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

// lastServerWait is how long a server whose program was killed may take to stop.
const lastServerWait = time.Minute

// A home is a caller's dir while a server has it. Two locks guard it, and the
// system frees both when their holders die.
type home struct {
	owner   *os.File // dir/postgres.lock, locked by this program alone
	cluster *os.File // dir/postgres, locked by this program and each server process
	log     *os.File // dir/postgres.log
	account account
}

func openHome(ctx context.Context, dir string) (_ *home, err error) {
	cluster, err := filepath.Abs(filepath.Join(dir, "postgres"))
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(cluster, 0o700); err != nil {
		return nil, err
	}
	h := new(home)
	defer func() {
		if err != nil {
			_ = h.close() // the first error says more
		}
	}()
	if h.owner, err = os.OpenFile(cluster+".lock", os.O_RDWR|os.O_CREATE, 0o600); err != nil {
		return nil, err
	}
	if err := lock(ctx, h.owner, 0); err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	if h.cluster, err = os.Open(cluster); err != nil {
		return nil, err
	}
	if err := lock(ctx, h.cluster, lastServerWait); err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	info, err := h.cluster.Stat()
	if err != nil {
		return nil, err
	}
	if h.account, err = pickAccount(info); err != nil {
		return nil, err
	}
	if err := h.account.own(cluster); err != nil {
		return nil, err
	}
	if h.log, err = os.OpenFile(cluster+".log", os.O_RDWR|os.O_CREATE|os.O_TRUNC|os.O_APPEND, 0o600); err != nil {
		return nil, err
	}
	return h, nil
}

func (h *home) close() error {
	// Unlock outright: a child that another goroutine is starting shares the file for a moment.
	return errors.Join(h.log.Close(), h.cluster.Close(), flock(h.owner, syscall.LOCK_UN), h.owner.Close())
}

// logTail returns the server's last words.
func (h *home) logTail() []byte {
	info, err := h.log.Stat()
	if err != nil {
		return nil
	}
	tail := make([]byte, min(info.Size(), 2048))
	n, _ := h.log.ReadAt(tail, info.Size()-int64(len(tail))) // a part is better than none
	return tail[:n]
}

func lock(ctx context.Context, f *os.File, wait time.Duration) error {
	for deadline := time.Now().Add(wait); ; time.Sleep(pollInterval) {
		switch err := flock(f, syscall.LOCK_EX|syscall.LOCK_NB); {
		case !errors.Is(err, syscall.EWOULDBLOCK):
			return err
		case !time.Now().Before(deadline):
			return errors.New("the folder is in use by another server")
		case ctx.Err() != nil:
			return ctx.Err()
		}
	}
}

func flock(f *os.File, how int) error { return syscall.Flock(int(f.Fd()), how) }
