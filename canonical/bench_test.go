package canonical_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/chiidem/idempotency/canonical"
)

const smallOrder = `{"customer_id":"cus_8f3a91c2","items":[{"product_id":"sku_1042","quantity":2},{"product_id":"sku_77","quantity":1}],"currency":"EUR","total_amount":49.95}`

// largeOrder is an order of 100 KB, with members in the order a struct would give.
func largeOrder() []byte {
	rng := rand.New(rand.NewPCG(1, 2))
	titles := []string{"Espresso cup", "Crème brûlée torch", `Monitor, 27\" matte`, "USB-C cable, braided, two metres", "Desk lamp"}
	b := []byte(`{"order_id":"ord_5521","customer":{"name":"Example Ltd","email":"orders@example.com"},"items":[`)
	for len(b) < 100_000 {
		b = fmt.Appendf(b, `{"product_id":"sku_%d","title":"%s","quantity":%d,"unit_price":%d.%02d,"gift":%t,`+
			`"tags":["home","sale"],"warehouse":{"region":"eu-west","bin":%d},"added_at":"2026-03-%02dT10:%02d:00Z","note":null},`,
			rng.IntN(1e6), titles[rng.IntN(len(titles))], 1+rng.IntN(20), rng.IntN(500), rng.IntN(100), rng.IntN(4) == 0,
			rng.IntN(9000), 1+rng.IntN(28), rng.IntN(60))
	}
	return append(b[:len(b)-1], `],"currency":"EUR"}`...)
}

func BenchmarkJSON(b *testing.B) {
	for _, body := range []struct {
		name string
		src  []byte
	}{{"154B", []byte(smallOrder)}, {"100KB", largeOrder()}} {
		b.Run(body.name+"/canonical", func(b *testing.B) {
			measure(b, body.src)
			for b.Loop() {
				if _, err := canonical.JSON(body.src); err != nil {
					b.Fatal(err)
				}
			}
		})
		b.Run(body.name+"/decode_encode", func(b *testing.B) {
			measure(b, body.src)
			for b.Loop() {
				var v any
				if err := json.Unmarshal(body.src, &v); err != nil {
					b.Fatal(err)
				}
				if _, err := json.Marshal(v); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func BenchmarkFingerprint(b *testing.B) {
	r := post(jsonType, smallOrder)
	measure(b, r.Body)
	for b.Loop() {
		r.Fingerprint()
	}
}

// BenchmarkShapes shows linear cost as the same MB/s at both sizes.
func BenchmarkShapes(b *testing.B) {
	for _, shape := range shapes {
		for _, megabytes := range []int{1, 12} {
			b.Run(fmt.Sprintf("%s/%dMB", shape.name, megabytes), func(b *testing.B) {
				r := post(shape.contentType, shape.build(megabytes*1e6))
				measure(b, r.Body)
				for b.Loop() {
					r.Fingerprint()
				}
			})
		}
	}
}

func measure(b *testing.B, body []byte) {
	b.ReportAllocs()
	b.SetBytes(int64(len(body)))
}

// shapes are the bodies that cost the most time or memory for their size.
var shapes = []struct {
	name, contentType string
	build             func(size int) string
}{
	{"many_members", jsonType, func(n int) string { return "{" + shuffled(n/12, `"%07d":0`, ",") + "}" }},
	{"repeated_members", jsonType, func(n int) string { return "{" + strings.Repeat(`"":0,`, n/5) + `"":0}` }},
	{"tiny_objects", jsonType, func(n int) string { return list(`{"a":0,"":0}`, n) }},
	{"deep_objects", jsonType, func(n int) string { return list(nest("0"), n) }},
	{"deep_string", jsonType, func(n int) string { return nest(`"` + strings.Repeat("x", n) + `"`) }},
	{"punctuation", jsonType, func(n int) string { return `["` + strings.Repeat(`{::\n`, n/5) + `"]` }},
	{"growing_numbers", jsonType, func(n int) string { return list("1e20", n) }},
	{"long_exponent", jsonType, func(n int) string { return "[10e" + strings.Repeat("9", n) + "]" }},
	{"many_fields", formType, func(n int) string { return shuffled(n/10, "%07d=0", "&") }},
	{"tiny_fields", formType, func(n int) string { return strings.Repeat("b&a&", n/4) }},
	{"many_parts", formDataType + "B", func(n int) string {
		return shuffled(n/58, "--B\r\nContent-Disposition: form-data; name=\"%07d\"\r\n\r\n0\r\n", "") + "--B--"
	}},
}

func shuffled(n int, format, separator string) string {
	items := make([]string, n)
	for i, k := range rand.New(rand.NewPCG(3, 4)).Perm(n) {
		items[i] = fmt.Sprintf(format, k)
	}
	return strings.Join(items, separator)
}

func list(item string, size int) string {
	return "[" + strings.Repeat(item+",", size/(len(item)+1)) + item + "]"
}

// nest puts value inside 999 unsorted objects.
func nest(value string) string {
	return strings.Repeat(`{"a":`, 999) + value + strings.Repeat(`,"":0}`, 999)
}
