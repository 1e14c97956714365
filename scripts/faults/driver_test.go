package faults_test

import (
	"cmp"
	"os"

	_ "github.com/jackc/pgx/v5/stdlib"
)

var driver = cmp.Or(os.Getenv("TEST_DATABASE_DRIVER"), "postgres")
