package ledger_test

import (
	"cmp"
	"os"

	_ "github.com/jackc/pgx/v5/stdlib" // for TEST_DATABASE_DRIVER=pgx
)

var driverName = cmp.Or(os.Getenv("TEST_DATABASE_DRIVER"), "postgres")
