//go:build unix

package localpg

import (
	"context"
	_ "embed"
	"fmt"
	"io"
	"os"
	"runtime"
	"strconv"
)

//go:embed supervisor.sh
var script string

// A supervisor is the shell that runs the server. It outlives this program just
// long enough to clean up, which no Go code can do after a SIGKILL.
type supervisor struct {
	lifeline io.WriteCloser // the script's input; closing it stops the server
	done     chan struct{}
	err      error // set before done is closed
}

func supervise(h *home, temp string, throwaway bool) (*supervisor, error) {
	cluster := h.cluster.Name()
	if h.account.other != nil && runtime.GOOS == "linux" {
		// The open folder is within the account's reach even when its parents are not.
		cluster = "/proc/self/fd/3"
	}
	cmd := h.account.command(context.Background(), "/bin/sh", "-c", script,
		"localpg", cluster, temp, strconv.FormatBool(throwaway))
	cmd.Stdout, cmd.Stderr = h.log, h.log
	cmd.ExtraFiles = []*os.File{h.cluster}
	lifeline, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	s := &supervisor{lifeline: lifeline, done: make(chan struct{})}
	go func() {
		defer close(s.done)
		if err := cmd.Wait(); err != nil {
			s.err = fmt.Errorf("postgres: %w; its log ends:\n%s", err, h.logTail())
		}
	}()
	return s, nil
}

// launch starts the server from the binaries in bin.
func (s *supervisor) launch(bin string) error {
	_, err := fmt.Fprintln(s.lifeline, bin)
	return err
}

func (s *supervisor) stop() error {
	_ = s.lifeline.Close() // closed already if the script has ended
	<-s.done
	return s.err
}
