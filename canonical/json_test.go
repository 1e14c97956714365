package canonical_test

import (
	"strings"
	"testing"

	"github.com/chiidem/idempotency/canonical"
)

var canonicalForms = map[string]string{
	"\ufeff\r\n[ true ,\tnull , { } , [ ] ] ":        `[true,null,{},[]]`,
	`{"b":{"d":1,"c":2},"a":[{"z":0,"":0}],"a ":0}`:  `{"a":[{"":0,"z":0}],"a ":0,"b":{"c":2,"d":1}}`,
	`{"\ufb33":1,"😀":2,"é":3,"\u0062":4,"a":5}`:      "{\"a\":5,\"b\":4,\"é\":3,\"😀\":2,\"\ufb33\":1}",
	`"\u0041\/\u000A\u001F\u007f\ud83d\ude00<\"\\"`:  "\"A/\\n\\u001f\x7f😀<\\\"\\\\\"",
	`[1.0,-0,-0.0e5,100,1.50,-1.50,12e-1,0.5e1]`:     `[1,0,0,100,1.5,-1.5,1.2,5]`,
	`[1e20,1e21,1e-6,1e-7,0.00000012]`:               `[100000000000000000000,1e+21,0.000001,1e-7,1.2e-7]`,
	`[9007199254740993,1234567890123456789012]`:      `[9007199254740993,1.234567890123456789012e+21]`,
	`[1e999999999999999999999,0e999999999999999999]`: `[1e+999999999999999999999,0]`,
	`10e999999999999999999999`:                       `1e+1000000000000000000000`,
	`0.01e1000000000000000000`:                       `1e+999999999999999998`,
	`-150E-1000000000000000000001`:                   `-1.5e-999999999999999999999`,
	`1e+0000000000000000000000002`:                   `100`,
}

func TestJSONGivesTheCanonicalForm(t *testing.T) {
	for src, want := range canonicalForms {
		if got, err := canonical.JSON([]byte(src)); err != nil || string(got) != want {
			t.Errorf("JSON(%s) = %s, %v; want %s", src, got, err, want)
		}
	}
}

var refusals = map[string]string{
	``:                        `byte 0: unexpected end of text, expected a value`,
	`[1,]`:                    `byte 3: unexpected ']', expected a value`,
	`[01]`:                    `byte 2: unexpected '1', expected ',' or ']'`,
	`[-]`:                     `byte 2: unexpected ']', expected a digit`,
	`1.e5`:                    `byte 2: unexpected 'e', expected a digit`,
	`1e+`:                     `byte 3: unexpected end of text, expected a digit`,
	`nul`:                     `byte 3: unexpected end of text, expected null`,
	`{a:1}`:                   `byte 1: unexpected 'a', expected a member name`,
	`{"a" 1}`:                 `byte 5: unexpected '1', expected ':'`,
	`{"a":1]`:                 `byte 6: unexpected ']', expected ',' or '}'`,
	"{} \xff":                 `byte 3: unexpected byte 0xff, expected the end of the text`,
	`"abc`:                    `byte 4: unexpected end of text, expected '"'`,
	"\"a\x1b\"":               `byte 2: unescaped control character '\x1b' in a string`,
	`"\x"`:                    `byte 1: invalid escape in a string`,
	`"\u12g4"`:                `byte 1: invalid escape in a string`,
	`"\ud800\u0041"`:          `byte 1: unpaired surrogate in a string`,
	"\"caf\xe9\"":             `byte 4: invalid UTF-8 in a string`,
	"\xff\xfe1\x00":           `byte 0: text is UTF-16 or UTF-32, expected UTF-8`,
	"\"\x00\"\x00":            `byte 0: text is UTF-16 or UTF-32, expected UTF-8`,
	`{"a":1,"b":2,"\u0061":}`: `byte 22: unexpected '}', expected a value`,
	`{"a":1,"":2,"\u0061":1}`: `byte 12: repeated member "a"`,
}

func TestJSONNamesTheCauseAndOffset(t *testing.T) {
	for src, want := range refusals {
		wantRefusal(t, src, want)
	}
	wide := "{" + shuffled(100, `"%02d":0`, ",") + `,"42":0}`
	wantRefusal(t, wide, `byte 701: repeated member "42"`)
}

func TestJSONNestsToAThousandLevels(t *testing.T) {
	if _, err := canonical.JSON([]byte(nest("[]"))); err != nil {
		t.Error(err)
	}
	wantRefusal(t, nest("[[]]"), "byte 4996: nesting past 1000 levels")
	wantRefusal(t, strings.Repeat(`{"":`, 2000), "byte 4000: nesting past 1000 levels")
}

func wantRefusal(t *testing.T, src, want string) {
	t.Helper()
	if _, err := canonical.JSON([]byte(src)); err == nil || !strings.HasSuffix(err.Error(), want) {
		t.Errorf("JSON(%.40q): error is %v, want %s", src, err, want)
	}
}
