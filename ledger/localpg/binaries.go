//go:build unix

package localpg

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
)

// installs are the folders that package managers keep off PATH. Two digits pass
// over the 9.x series, and make the newest version sort last.
var installs = []string{
	"/usr/lib/postgresql/[1-9][0-9]/bin",
	"/opt/homebrew/opt/postgresql@[1-9][0-9]/bin",
	"/usr/local/opt/postgresql@[1-9][0-9]/bin",
	"/home/linuxbrew/.linuxbrew/opt/postgresql@[1-9][0-9]/bin",
}

// findBinaries returns the folder that holds initdb and postgres.
func findBinaries() (string, error) {
	if dir := os.Getenv("CHIIDEM_PG_BIN"); dir != "" {
		bin, err := serverIn(dir)
		if err != nil {
			return "", fmt.Errorf("CHIIDEM_PG_BIN must name a folder with initdb and postgres: %w", err)
		}
		return bin, nil
	}
	dirs := filepath.SplitList(os.Getenv("PATH"))
	for _, pattern := range installs {
		matches, _ := filepath.Glob(pattern) // fails only on a malformed pattern
		slices.Reverse(matches)
		dirs = append(dirs, matches...)
	}
	dirs = append(dirs, downloaded())
	for _, dir := range dirs {
		if bin, err := serverIn(dir); err == nil && filepath.IsAbs(dir) {
			return bin, nil
		}
	}
	return "", errors.New("no initdb and postgres found: run `apt-get install postgresql` or " +
		"`brew install postgresql@18`, or set CHIIDEM_PG_BIN to the folder that holds them")
}

// serverIn follows links to the real installation. It asks for both programs
// because client packages ship initdb without the server.
func serverIn(dir string) (string, error) {
	server, err := filepath.EvalSymlinks(filepath.Join(dir, "postgres"))
	if err != nil {
		return "", err
	}
	bin := filepath.Dir(server)
	if _, err := os.Stat(filepath.Join(bin, "initdb")); err != nil {
		return "", err
	}
	return filepath.Abs(bin)
}

// downloaded returns where the Makefile puts binaries, or "" outside a module.
func downloaded() string {
	dir, err := os.Getwd()
	for ; err == nil && dir != "/"; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return filepath.Join(dir, ".cache", "postgres", "bin")
		}
	}
	return ""
}

// copyBinaries copies an installation that the server's account cannot reach,
// such as one under /root, and returns the copy's bin folder.
func copyBinaries(bin, to string) (string, error) {
	for _, part := range []string{filepath.Base(bin), "lib", "share"} {
		from := filepath.Join(filepath.Dir(bin), part)
		if _, err := os.Stat(from); errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err := os.CopyFS(filepath.Join(to, part), os.DirFS(from)); err != nil {
			return "", fmt.Errorf("copy %s within the server's reach: %w", from, err)
		}
	}
	return filepath.Join(to, filepath.Base(bin)), nil
}
