package main

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// largeJSON is an order of 16 KB. Like a real one it repeats its names and varies
// its values, so that it compresses neither to nothing nor not at all.
var largeJSON = func() []byte {
	dice := rand.New(rand.NewPCG(1, 2))
	words := strings.Fields(`steel cotton oak walnut ceramic linen wool leather compact folding wireless heavy slim classic
		outdoor kitchen desk travel lamp chair kettle blanket shelf backpack charger bottle cable frame black white olive navy`)
	word := func() string { return words[dice.IntN(len(words))] }
	order := []byte(`{"id":"ord_5521f0c3","status":"created","currency":"EUR","items":[`)
	for n := uint64(0); len(order) < 16<<10; n++ {
		cents, ships := 199+dice.IntN(20_000), time.Unix(1_800_000_000+dice.Int64N(1_000_000), 0).UTC()
		order = fmt.Appendf(order, `{"id":%q,"product_id":"sku_%d","name":"%s %s %s","quantity":%d,"unit_amount":%d,`+
			`"tax":{"rate":0.19,"amount":%d},"warehouse":"wh_%04x","ships_at":%q,"gift":%t},`,
			key(6, n), dice.IntN(100_000), word(), word(), word(), 1+dice.IntN(5), cents,
			cents*19/100, dice.IntN(1<<16), ships.Format(time.RFC3339), dice.IntN(10) == 0)
	}
	return append(order[:len(order)-1], "]}"...)
}()

func createdLarge(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(len(largeJSON))) // the client reads no chunks
	w.WriteHeader(http.StatusCreated)
	_, _ = w.Write(largeJSON) // the client counts failures
}
