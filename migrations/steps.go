package migrations

import (
	"embed"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
)

//go:embed *.sql
var files embed.FS

// FS returns the migration files, for a host that runs them with a goose
// Provider of its own. The ledger reads its version from chiidem_goose_version:
//
//	goose.NewProvider(goose.DialectPostgres, db, migrations.FS(),
//		goose.WithTableName("chiidem_goose_version"), goose.WithDisableGlobalRegistry(true))
func FS() fs.FS { return files }

// A step is one migration file.
type step struct {
	version  int64
	name     string
	up, down string
}

// loadSteps returns the embedded migrations, oldest first. goose's annotations
// are SQL comments, so each half of a file goes to the server as it stands.
func loadSteps() ([]step, error) {
	names, err := fs.Glob(files, "*.sql")
	if err != nil {
		return nil, err
	}
	steps := make([]step, len(names))
	for i, name := range names {
		text, err := files.ReadFile(name)
		if err != nil {
			return nil, err
		}
		number, _, _ := strings.Cut(name, "_")
		version, err := strconv.ParseInt(number, 10, 64)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		up, down, ok := strings.Cut(string(text), "-- +goose Down")
		if !ok || strings.Contains(string(text), "-- +goose NO TRANSACTION") {
			return nil, fmt.Errorf("%s: a migration needs a Down section and must run in a transaction", name)
		}
		steps[i] = step{version: version, name: name, up: up, down: down}
	}
	return steps, nil
}
