//go:build unix

package localpg

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"sync"
	"time"

	"github.com/lib/pq"
)

const (
	tempPrefix   = "chiidem-pg-"
	pollInterval = 10 * time.Millisecond
)

// plainPath matches a folder that needs no quoting and leaves a socket's path
// under the system's limit of about 100 bytes.
var plainPath = regexp.MustCompile(`^/[\w./-]{0,55}$`)

func start(ctx context.Context, dir string) (*Server, error) {
	// The driver lets these beat the DSN's host, so writes would go to another server.
	for _, name := range []string{"PGHOSTADDR", "PGSERVICE"} {
		if os.Getenv(name) != "" {
			return nil, fmt.Errorf("%s would send connections elsewhere: unset it", name)
		}
	}
	bin, err := findBinaries()
	if err != nil {
		return nil, err
	}
	// Root's TMPDIR may be closed to the account that the server runs as.
	base := os.TempDir()
	if os.Geteuid() == 0 || !plainPath.MatchString(base) {
		base = "/tmp"
	}
	temp, err := os.MkdirTemp(base, tempPrefix)
	if err != nil {
		return nil, err
	}
	throwaway := dir == ""
	if throwaway {
		dir = temp
	}
	h, err := openHome(ctx, dir)
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(temp))
	}
	sup, err := supervise(h, temp, throwaway)
	if err != nil {
		return nil, errors.Join(err, h.close(), os.RemoveAll(temp))
	}
	s := &Server{
		dsn: fmt.Sprintf("host=%s port=5432 user=postgres dbname=postgres sslmode=disable", temp),
		stop: sync.OnceValue(func() error {
			return errors.Join(sup.stop(), h.close(), os.RemoveAll(temp))
		}),
	}

	if !h.account.canRun(ctx, filepath.Join(bin, "postgres")) {
		bin, err = copyBinaries(bin, filepath.Join(temp, "install"))
	}
	if err == nil {
		err = h.account.give(temp)
	}
	if err == nil {
		err = sup.launch(bin)
	}
	if err == nil {
		err = awaitReady(ctx, s.dsn, sup.done)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// awaitReady outlasts the creation of the data folder and any crash recovery.
func awaitReady(ctx context.Context, dsn string, exited <-chan struct{}) error {
	connector, err := pq.NewConnector(dsn)
	if err != nil {
		return err
	}
	db := sql.OpenDB(connector)
	defer db.Close()
	for {
		err := db.PingContext(ctx)
		if err == nil {
			return nil
		}
		// 57P03 is "starting up". Waiting mends no other refusal.
		if refusal, ok := errors.AsType[*pq.Error](err); ok && refusal.Code != "57P03" && ctx.Err() == nil {
			return err
		}
		select {
		case <-exited:
			return errors.New("the server exited")
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pollInterval):
		}
	}
}
