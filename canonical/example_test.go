package canonical_test

import (
	"fmt"

	"github.com/chiidem/idempotency/canonical"
)

func ExampleJSON() {
	out, _ := canonical.JSON([]byte(`{"total": 12.50, "id": 9007199254740993, "name": "\u0041"}`))
	fmt.Println(string(out))

	_, err := canonical.JSON([]byte(`{"total": 1, "total": 2}`))
	fmt.Println(err)
	// Output:
	// {"id":9007199254740993,"name":"A","total":12.5}
	// canonical: invalid JSON at byte 13: repeated member "total"
}

func ExampleRequest_Fingerprint() {
	order := func(body string) canonical.Fingerprint {
		return canonical.Request{
			Method: "POST",
			Path:   "/orders",
			Body:   []byte(body),
			Ignore: []string{"sent_at"},
		}.Fingerprint()
	}
	first := order(`{"sku":"cup","quantity":2,"sent_at":"10:00"}`)

	fmt.Println(first.Matches(order(`{"quantity":2,"sku":"cup","sent_at":"10:05"}`)))
	fmt.Println(first.Matches(order(`{"sku":"cup","quantity":3,"sent_at":"10:00"}`)))
	// Output:
	// true
	// false
}
