package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// sample writes a program whose raw strings stand in single quotes.
func sample(t *testing.T, declarations string) (dir string, files []*file) {
	t.Helper()
	dir = t.TempDir()
	err := os.WriteFile(filepath.Join(dir, "main.go"), []byte("package main\n"+strings.ReplaceAll(declarations, "'", "`")), 0o600)
	if err == nil {
		files, err = readPackage(dir)
	}
	if err != nil {
		t.Fatal(err)
	}
	return dir, files
}

const statements = `
const (
	isLive  = 'r.lease_until > now()'
	isIdle  = '(status IS NULL AND NOT ' + isLive + ')'
	columns = 'id, ' + isLive
)
const take = 'UPDATE r SET owner = @owner, lease_until = ' + "now()" + ' WHERE r.owner = @dead AND ' + isIdle
func list() string { return "SELECT " + columns + " WHERE $1::timestamptz <= expires_at OR owner IS NULL OR owner IS NULL" }
func main() { print(take) }
`

func TestEveryPredicateIsFoundAndNoAssignment(t *testing.T) {
	_, files := sample(t, statements)
	sites, err := findSites(files)
	var got []string
	for _, s := range sites {
		got = append(got, s.name)
	}
	want := []string{
		"columns: isLive", "isIdle: isLive", "isIdle: status IS NULL", "isLive: lease_until > now()",
		"list: $1::timestamptz <= expires_at", "list: owner IS NULL", "list: owner IS NULL #2", "take: isIdle", "take: owner = @dead",
	}
	if !slices.Equal(got, want) || err != nil {
		t.Errorf("got %q, %v\nwant %q", got, err, want)
	}
}

func TestAPredicateThatCannotBeReadIsAnError(t *testing.T) {
	for _, where := range []string{"lease_until < ' + soon + '", "owner IN ($1)", "due_at BETWEEN $1 AND $2", "(now() - $1) > r.expires_at"} {
		_, files := sample(t, "var q = 'DELETE FROM r WHERE "+where+"'")
		if sites, err := findSites(files); err == nil {
			t.Errorf("%s: found %+v", where, sites)
		}
	}
}

func TestTheTableMustHaveEverySiteAndNoOther(t *testing.T) {
	in := &file{path: "a.go"}
	_, err := match([]site{{name: "known", file: in}, {name: "new", file: in}}, []catch{{always: []string{"known"}, never: []string{"gone"}}})
	want := "table.go names \"gone\", which the source does not have\n\"new\" in a.go has no mutant in table.go"
	if err == nil || err.Error() != want {
		t.Errorf("got %v", err)
	}
}

func TestAMutantChangesItsOwnPredicateAlone(t *testing.T) {
	dir, files := sample(t, statements)
	sites, _ := findSites(files)
	source := overlay{}
	source.addSites(files, sites)
	list, err := source.write(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	cmd := exec.CommandContext(t.Context(), "go", "run", "-overlay", list, "main.go", "mutant_switches.go")
	cmd.Dir, cmd.Env = dir, append(os.Environ(), switchVariable+"=take: owner = @dead is always true")
	got, err := cmd.CombinedOutput()
	want := "UPDATE r SET owner = @owner, lease_until = now() WHERE (true OR (r.owner = @dead)) AND " +
		"(true AND (((true AND (status IS NULL)) AND NOT (true AND ((true AND (r.lease_until > now())))))))"
	if string(got) != want || err != nil {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestOnlyATestsOwnCheckIsACatch(t *testing.T) {
	const failed = "\n--- FAIL: TestA (0.1s)"
	for output, want := range map[string]bool{
		"got 2 rows" + failed: true, "--- FAIL: TestAnother (0.1s)": false, "ledgertest: create: refused" + failed: false,
		"pq: syntax error" + failed: false, "ERROR: syntax error (SQLSTATE 42601)" + failed: false, failed + "\npanic: nil": false,
	} {
		if isVerdict(output, "TestA") != want {
			t.Errorf("%q: want %v", output, want)
		}
	}
}
