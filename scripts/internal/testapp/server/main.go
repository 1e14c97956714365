// Command server is the app alone, to be built on a released library.
package main

import (
	"log"

	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

func main() {
	testapp.ServeIfChild()
	log.Fatal("this program is for testapp.Start")
}
