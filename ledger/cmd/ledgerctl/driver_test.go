package main

import _ "github.com/jackc/pgx/v5/stdlib" // for TEST_DATABASE_DRIVER=pgx
