//go:build !released

package testapp

import (
	"cmp"
	"os"

	_ "github.com/jackc/pgx/v5/stdlib" // the driver "pgx"
)

// driver names the database/sql driver of an app's pool.
func driver() string { return cmp.Or(os.Getenv("TEST_DATABASE_DRIVER"), "postgres") }
