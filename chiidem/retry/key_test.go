package retry_test

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"

	"github.com/chiidem/idempotency/chiidem/retry"
)

// A key that changed with a release would run its operation again.
func TestKeysNeverChange(t *testing.T) {
	x := func(n int) string { return strings.Repeat("x", n) }
	for _, c := range []struct {
		parts []string
		want  string
	}{
		{[]string{"shop", "SO-10884", "v7"}, "shop:SO-10884:v7"},
		{[]string{"a:b", "c"}, "a%3Ab:c"},
		{[]string{"a", "b:c"}, "a:b%3Ac"},
		{[]string{"a b", "a+b", "100%", "#", "-_.~*"}, "a+b:a%2Bb:100%25:%23:-_.~%2A"},
		{[]string{`"é"`, "\x00\xff\r\n"}, "%22%C3%A9%22:%00%FF%0D%0A"},
		{[]string{"", ""}, ":"},
		{[]string{x(128)}, x(128)},
		{[]string{x(129)}, x(63) + "#b866d2b851caf2cc69fc65152954ee0526bcc4e31db58c74433075d49c3d69f1"},
		{[]string{"shop", x(200)}, "shop:" + x(58) + "#9aa7ed44e9b2e58b9a83c053394a3e41f611dad760f74d5df21d3750547b777b"},
		{[]string{""}, "#0758ffe9350a70a1adf269901b9aa458444de136e5b6d98091f8cc33580a0088"},
		{nil, "#ba768b331fd86cec803be04e56ab2b3d4c0e98ef4ee4fcd4e72ad7cce61a1d1f"},
	} {
		if got := retry.Key(c.parts...); got != c.want {
			t.Errorf("Key(%q) = %s, want %s", c.parts, got, c.want)
		}
	}
}

func TestDifferentPartsGiveDifferentKeysThatFit(t *testing.T) {
	// Few pieces, all of them trouble, so that near misses are common.
	pieces := []string{"", "a", ":", "%", "%3A", "#", " ", "+", `"`, "é", "\xff", strings.Repeat("x", 62), retry.Key(), retry.Key("")}
	fits := regexp.MustCompile(`^[0-9A-Za-z:%+#_.~-]{1,128}$`)
	random, seen := rand.New(rand.NewPCG(1, 2)), map[string]string{}
	check := func(parts ...string) string {
		key, from := retry.Key(parts...), fmt.Sprintf("%q", parts)
		if !fits.MatchString(key) {
			t.Fatalf("Key(%s) = %q", from, key)
		}
		if other, ok := seen[key]; ok && other != from {
			t.Fatalf("%s and %s both give %s", other, from, key)
		}
		seen[key] = from
		return key
	}
	for range 10_000 {
		parts := make([]string, random.IntN(4))
		for i := range parts {
			for range random.IntN(4) {
				parts[i] += pieces[random.IntN(len(pieces))]
			}
		}
		check(check(parts...)) // a key can itself be a part
	}
}
