//go:build unix

package localpg_test

import (
	"context"
	"database/sql"
	"fmt"
	"log"

	"github.com/chiidem/idempotency/ledger/localpg"
)

func ExampleStart() {
	pg, err := localpg.Start(context.Background(), "") // or a folder, to keep the data
	if err != nil {
		log.Panic(err)
	}
	defer pg.Close()
	db, err := sql.Open("postgres", pg.DSN())
	if err != nil {
		log.Panic(err)
	}
	defer db.Close()

	var encoding string
	err = db.QueryRow(`SHOW server_encoding`).Scan(&encoding)
	fmt.Println(encoding, err)
	// Output: UTF8 <nil>
}
