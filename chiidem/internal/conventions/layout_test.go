package conventions_test

import (
	"bytes"
	"encoding/json"
	"go/ast"
	"go/parser"
	"go/token"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
)

const (
	module        = "github.com/chiidem/idempotency/"
	openTelemetry = "go.opentelemetry.io"
)

// library is the folders that users import. The rest of the module is programs.
var library = []string{"canonical", "migrations", "ledger", "chiidem"}

// pkg is a package without its tests. The module's own paths are relative.
type pkg struct {
	ImportPath, Dir        string
	Standard               bool
	GoFiles, Imports, Deps []string
}

var listPackages = sync.OnceValues(func() (map[string]pkg, error) {
	out, err := exec.Command("go", "list", "-e", "-deps", "-json=ImportPath,Dir,Standard,GoFiles,Imports,Deps", module+"...").Output()
	all := map[string]pkg{}
	for list := json.NewDecoder(bytes.NewReader(bytes.ReplaceAll(out, []byte(`"`+module), []byte(`"`)))); err == nil && list.More(); {
		var p pkg
		err = list.Decode(&p)
		all[p.ImportPath] = p
	}
	return all, err
})

func within(path string, folders ...string) bool {
	return slices.ContainsFunc(folders, func(folder string) bool { return strings.HasPrefix(path+"/", folder+"/") })
}

// packages returns those in folders, each of which must have one.
func packages(t *testing.T, folders ...string) (found []pkg) {
	t.Helper()
	all, err := listPackages()
	if err != nil {
		t.Fatalf("go list: %v", err)
	}
	for _, folder := range folders {
		before := len(found)
		for path, p := range all {
			if within(path, folder) {
				found = append(found, p)
			}
		}
		if len(found) == before {
			t.Fatalf("there is no package in %s", folder)
		}
	}
	return found
}

// allow fails for each path outside both the standard library and folders.
func (p pkg) allow(t *testing.T, paths []string, folders ...string) {
	t.Helper()
	all, _ := listPackages()
	for _, path := range paths {
		if !all[path].Standard && !within(path, folders...) {
			t.Errorf("%s depends on %s", p.ImportPath, path)
		}
	}
}

// forbid fails for each path in folders.
func (p pkg) forbid(t *testing.T, paths []string, folders ...string) {
	t.Helper()
	for _, path := range paths {
		if within(path, folders...) {
			t.Errorf("%s depends on %s", p.ImportPath, path)
		}
	}
}

func TestImportsPointOneWay(t *testing.T) {
	const chi, goose = "github.com/go-chi/chi/v5", "github.com/pressly/goose/v3"
	const sqlx, pq, uuid = "github.com/jmoiron/sqlx", "github.com/lib/pq", "github.com/google/uuid"
	for folder, allowed := range map[string][]string{
		"canonical":  {},
		"migrations": {goose, pq},
		"ledger":     {"canonical", "migrations", sqlx, pq, uuid},
		"chiidem":    {"canonical", "ledger", chi, sqlx, uuid, openTelemetry},
	} {
		for _, p := range packages(t, folder) {
			p.allow(t, p.Imports, append(allowed, folder)...)
		}
	}
}

func TestAClientLinksNothingOfTheServer(t *testing.T) {
	for _, p := range packages(t, "chiidem/retry") {
		p.allow(t, p.Deps, "github.com/google/uuid")
	}
}

func TestOnlyOtelidemLinksOpenTelemetry(t *testing.T) {
	isOTel := func(path string) bool { return within(path, openTelemetry) }
	for _, p := range packages(t, library...) {
		if p.ImportPath != "chiidem/otelidem" {
			p.forbid(t, p.Deps, openTelemetry)
		} else if !slices.ContainsFunc(p.Deps, isOTel) {
			t.Errorf("this test cannot see OpenTelemetry even in %s", p.ImportPath)
		}
		p.forbid(t, p.Deps, openTelemetry+"/otel/sdk") // the host chooses it
	}
}

func TestOnlyChiidemSpeaksHTTP(t *testing.T) {
	for _, p := range packages(t, "canonical", "migrations", "ledger") {
		p.forbid(t, p.Imports, "net/http")
	}
}

func TestChiidemSpeaksNoSQL(t *testing.T) {
	sql := regexp.MustCompile(`\b(SELECT\s|INSERT INTO|UPDATE \w+ |DELETE FROM|SAVEPOINT|chiidem_(requests|actions|receipts))`)
	hasSQL := func(p pkg) (at string) {
		files := token.NewFileSet()
		for _, name := range p.GoFiles {
			file, err := parser.ParseFile(files, filepath.Join(p.Dir, name), nil, 0)
			if err != nil {
				t.Fatal(err)
			}
			for node := range ast.Preorder(file) {
				if text, ok := node.(*ast.BasicLit); ok && sql.MatchString(text.Value) {
					return files.Position(text.Pos()).String()
				}
			}
		}
		return ""
	}
	for _, p := range packages(t, "chiidem") {
		p.forbid(t, p.Imports, "database/sql")
		if at := hasSQL(p); at != "" {
			t.Errorf("%s has SQL", at)
		}
	}
	if !slices.ContainsFunc(packages(t, "ledger"), func(p pkg) bool { return hasSQL(p) != "" }) {
		t.Error("this test cannot see SQL even in the ledger")
	}
}
