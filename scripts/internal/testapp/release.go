package testapp

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// A Release is the app built on a released commit's library.
type Release struct {
	Commit string
	// Program is for [Start].
	Program string
}

// BuildReleases builds this package on each release from git history, oldest
// first. It must therefore keep to the API that all of them have.
func BuildReleases(t *testing.T) (releases []Release) {
	t.Helper()
	run := func(dir, program string, args ...string) string {
		t.Helper()
		var complaint strings.Builder
		cmd := exec.CommandContext(t.Context(), program, args...)
		cmd.Dir, cmd.Stderr = dir, &complaint
		output, err := cmd.Output()
		if err != nil {
			t.Fatalf("%s: %v\n%s", cmd, err, &complaint)
		}
		return strings.TrimSpace(string(output))
	}
	const here = "scripts/internal/testapp"
	root := run(".", "go", "list", "-m", "-f", "{{.Dir}}")
	for dir := range strings.SplitSeq(run(root, "scripts/released.sh", t.TempDir()), "\n") {
		err := os.RemoveAll(filepath.Join(dir, here))
		if err == nil {
			err = os.CopyFS(filepath.Join(dir, here), os.DirFS(filepath.Join(root, here)))
		}
		if err != nil {
			t.Fatal(err)
		}
		r := Release{Commit: filepath.Base(dir), Program: dir + ".server"}
		run(dir, "go", "build", "-buildvcs=false", "-tags", "released", "-o", r.Program, "./"+here+"/server")
		releases = append(releases, r)
	}
	return releases
}
