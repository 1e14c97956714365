package migrations_test

import (
	"context"
	"database/sql"
	"fmt"
	"log"

	"github.com/chiidem/idempotency/ledger/localpg"
	"github.com/chiidem/idempotency/migrations"
)

func ExampleUp() {
	ctx := context.Background()
	pg, err := localpg.Start(ctx, "")
	if err != nil {
		log.Panic(err)
	}
	defer pg.Close()
	db, err := sql.Open("postgres", pg.DSN())
	if err != nil {
		log.Panic(err)
	}
	defer db.Close()

	if err := migrations.Up(ctx, db); err != nil {
		log.Panic(err)
	}
	current, latest, err := migrations.Status(ctx, db)
	fmt.Println(current == latest, err)
	// Output: true <nil>
}
