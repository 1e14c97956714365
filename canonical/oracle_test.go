package canonical_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"math/big"
	"regexp"
	"slices"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

var (
	escapePattern = regexp.MustCompile(`(?i)\\ud[89ab]..\\ud[c-f]..|\\ud[89a-f]|\\.`)
	numberPattern = regexp.MustCompile(`^(-?)(\d+)\.?(\d*)[eE]?(.*)$`)
)

// oracle is a slow second canonicaliser, built on encoding/json and math/big.
// It returns nil for a text that must be refused.
func oracle(src []byte) []byte {
	src = bytes.TrimPrefix(src, []byte("\ufeff"))
	if !json.Valid(src) || !utf8.Valid(src) {
		return nil
	}
	for _, escape := range escapePattern.FindAll(src, -1) {
		if len(escape) == len(`\ud8`) { // half a surrogate pair
			return nil
		}
	}
	dec := json.NewDecoder(bytes.NewReader(src))
	dec.UseNumber()
	if text, ok := oracleValue(dec, 0); ok {
		return []byte(text)
	}
	return nil
}

func oracleValue(dec *json.Decoder, depth int) (text string, ok bool) {
	token, _ := dec.Token() // the text is valid
	switch token := token.(type) {
	case nil:
		return "null", true
	case string:
		return oracleString(token), true
	case json.Number:
		return oracleNumber(token.String()), true
	case bool:
		return fmt.Sprint(token), true
	}

	var items []string
	members := map[string]string{}
	for dec.More() {
		var name json.Token
		if token == json.Delim('{') {
			name, _ = dec.Token()
		}
		if text, ok = oracleValue(dec, depth+1); !ok {
			return "", false
		}
		items, members[fmt.Sprint(name)] = append(items, text), text
	}
	if end, _ := dec.Token(); end == json.Delim(']') {
		return "[" + strings.Join(items, ",") + "]", depth < 1000
	}
	names := slices.SortedFunc(maps.Keys(members), func(a, b string) int {
		return slices.Compare(utf16.Encode([]rune(a)), utf16.Encode([]rune(b)))
	})
	for i, name := range names {
		items[i] = oracleString(name) + ":" + members[name]
	}
	return "{" + strings.Join(items, ",") + "}", depth < 1000 && len(names) == len(items)
}

func oracleString(s string) string {
	b := []byte{'"'}
	for _, r := range s {
		if r < ' ' || r == '"' || r == '\\' {
			quoted, _ := json.Marshal(string(r))
			b = append(b, quoted[1:len(quoted)-1]...)
		} else {
			b = utf8.AppendRune(b, r)
		}
	}
	return string(b) + `"`
}

// oracleNumber follows the steps of ECMAScript's Number::toString.
func oracleNumber(number string) string {
	m := numberPattern.FindStringSubmatch(number)
	sign, padded := m[1], strings.TrimLeft(m[2]+m[3], "0")
	digits := strings.TrimRight(padded, "0")
	if digits == "" {
		return "0"
	}
	exponent := new(big.Int)
	if m[4] != "" {
		exponent.SetString(m[4], 10)
	}
	exponent.Add(exponent, big.NewInt(int64(len(padded)-len(m[3])-1)))

	if !exponent.IsInt64() || exponent.Int64() < -6 || exponent.Int64() > 20 {
		return fmt.Sprintf("%s%se%+d", sign, strings.TrimSuffix(digits[:1]+"."+digits[1:], "."), exponent)
	}
	value, _ := new(big.Rat).SetString(fmt.Sprintf("0.%se%d", digits, exponent.Int64()+1))
	places, _ := value.FloatPrec()
	return sign + value.FloatString(places)
}
