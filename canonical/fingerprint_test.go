package canonical_test

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"

	"github.com/chiidem/idempotency/canonical"
)

// Stored records hold these digests. The values were computed with Python's
// hashlib from the format in docs/fingerprints.md. A raw one must never change.
func TestDigestsKeepTheirFormat(t *testing.T) {
	for name, c := range map[string]struct {
		request        canonical.Request
		raw, canonical string
	}{
		"JSON": {
			canonical.Request{Method: "PATCH", Path: "/a%2fb/%7e", Query: "z=1&a=x+y", Body: []byte(`{"b": 1.0, "a": "\u0041"}`)},
			"baf390c1aa9624bbb9c838acc591bdc9a87980c82757e74e8016ca6ebfe820ff",
			"b4addc83ab0ba59c2923a2999d0b9a06f12a2d72bb4e9ac4a23d2cc855a2871f",
		},
		"form": {
			post(formType, "b=2&a=%31"),
			"9bbc880ddc1ff0ddeb3cb3ce9fbe0465d7eb877dbdd770128016793027100a61",
			"993e3d8ec445e0ab8a6a6ad50791e9856cc3103a2a6b61ff34c5e3a59b552595",
		},
		"multipart": {
			formData("B", field("b", "2"), field("a", "1")),
			"49f38afac9c8a53c729c5e973e864c73af21b364a659fc630e203af02ace5c7b",
			"527c2ee09659cf8b59e1e85d72999a0eba137107044df6f1ef8255e92f5056b7",
		},
		"raw": {
			canonical.Request{Method: "POST", Path: "/%", Query: "a;b", Body: []byte("hello")},
			"00b2c79ac0d259011b727d999afb6d41962cc857fa2b7e6bd52a010da425bcc9",
			"bb8a2f9a9c8a230a9b411d8afbf809d1cffaeed5de2d86344dde376dbc4caabd",
		},
		"encoded": {
			encoded("br", "hello", 0),
			"aeb5493c47917f935fac9128c9d9aecc7a8ed290f4ea2337a73c180e2a931d1e",
			"29285728c594c8e58225e7ffd054006a5de7aa696903ac498256b9b296aacfd3",
		},
	} {
		f := c.request.Fingerprint()
		if got := fmt.Sprintf("%x", f.Raw); got != c.raw {
			t.Errorf("%s: raw digest is %s, want %s", name, got, c.raw)
		}
		if got := fmt.Sprintf("%x", f.Canonical); got != c.canonical {
			t.Errorf("%s: canonical digest is %s, want %s", name, got, c.canonical)
		}
	}
}

// wantJSONDigest checks that a request from post hashes the given canonical JSON.
func wantJSONDigest(t *testing.T, r canonical.Request, body []byte) {
	t.Helper()
	const zeros = "\x00\x00\x00\x00\x00\x00\x00"
	const head = "chiidem canonical 1\n" + zeros + "\x04POSTp" + zeros + "\x07/ordersf" + zeros + "\x00j"
	if r.Fingerprint().Canonical != sha256.Sum256(append([]byte(head), body...)) {
		t.Fatalf("%.200q, ignoring %q, is not hashed as %.200q", r.Body, r.Ignore, body)
	}
}

func TestStreamedJSONIsTheCanonicalForm(t *testing.T) {
	long := strings.Repeat("7", 20_000)
	for _, src := range []string{
		string(largeOrder()), list("1e20", 50_000), nest(`"` + long + `\u0041` + long + `"`),
		`{"` + long + `":0.` + long + `e` + long + `,"":` + long + `}`,
	} {
		wantJSONDigest(t, post(jsonType, src), oracle([]byte(src)))
	}
}

func TestTheSameRequestMatches(t *testing.T) {
	a, b := field("a", "1"), field("b", "2")
	file := "Content-Disposition: form-data; name=\"f\"; filename=\"a b.txt\"\r\nContent-Type: text/plain\r\n\r\nx\r\n"
	for name, pair := range map[string][2]canonical.Request{
		"same bytes, other type":     {post(formType, "b=1&a=2"), post("text/plain", "b=1&a=2")},
		"same bytes, other encoding": {encoded("gzip", gzipped("1"), 0), encoded("", gzipped("1"), 0)},
		"JSON respelled":             {post(jsonType, `{"a":1.0,"b":"A"}`), post(jsonType, "\ufeff"+` {"b":"\u0041", "a":1}`)},
		"JSON from curl -d":          {post(formType, `{"b":1,"a":2}`), post("", `{"a":2,"b":1}`)},
		"JSON scalar":                {post("Application/JSON ; charset=utf-8", "1.0"), post("application/ld+json", "1")},
		"path escapes":               {target("/%41%7e%2f/é/a%2Eb", ""), target("/A~%2F/%c3%a9/a.b", "")},
		"query":                      {target("/", "b=x+y&%61=1&a=2&"), target("/", "a=1&a=2&b=x%20y")},
		"form":                       {post(formType, "b=%3d&a=1"), post(formType+"; charset=UTF-8", "a=1&b==")},
		"boundary":                   {formData("one", "\r\nx", a), formData("two", "\r\nx", a)},
		"multipart from a map":       {formData("one", a, file, b), formData("two", b, a, file)},
		"gzip":                       {encoded("GZIP", gzipped(`{"b":1,"a":2}`), 0), encoded("identity", `{"a":2,"b":1}`, 0)},
		"gzip at the limit":          {encoded("x-gzip", gzipped("[1.0]"), 5), post(jsonType, "[1]")},
		"ignored member":             {ignoring(`{"at":{"x":["}\""]},"b":1}`, "at"), ignoring(`{"b":1}`, "at")},
		"ignored path":               {ignoring(`{"m":[{"\u0074":1,"k":2}]}`, "m.t"), ignoring(`{"m":[{"k":2,"t":3}]}`, "m.t")},
		"ignored name with a dot":    {ignoring(`{"@odata.etag":1}`, "@odata.etag"), ignoring(`{}`, "@odata.etag")},
		"verbatim, query reordered":  {verbatim("a=1&b=2", "{ }"), verbatim("b=2&a=1", "{ }")},
	} {
		if !matches(pair[0], pair[1]) {
			t.Errorf("%s: no match", name)
		}
	}
}

func TestDifferentRequestsDoNotMatch(t *testing.T) {
	a, b := field("a", "1"), field("b", "2")
	disposition := func(params string) string { return "Content-Disposition: form-data; " + params + "\r\n\r\n2" }
	swapped := func(other string) [2]canonical.Request {
		return [2]canonical.Request{formData("B", a, other), formData("B", other, a)}
	}
	mixed, zipped := "multipart/mixed; boundary=B", gzipped("[1]")
	for name, pair := range map[string][2]canonical.Request{
		"method":               {{Method: "POST"}, {Method: "PATCH"}},
		"method into path":     {{Method: "A", Path: "B"}, {Method: "AB"}},
		"path into query":      {target("/a", "b"), target("/ab", "")},
		"query into body":      {{Query: "a"}, {Body: []byte("a")}},
		"path":                 {target("/items/1", ""), target("/items/2", "")},
		"escaped slash":        {target("/a%2Fb", ""), target("/a/b", "")},
		"escaped percent":      {target("/%2541", ""), target("/%41", "")},
		"escaped dots":         {target("/a/%2e%2E/b", ""), target("/a/../b", "")},
		"malformed path":       {target("/%", ""), target("/%25", "")},
		"query dropped":        {target("/", "dry=1"), target("/", "")},
		"order in one name":    {target("/", "a=1&%61=2"), target("/", "%61=2&a=1")},
		"escaped separator":    {target("/", "a=1%26b=2"), target("/", "a=1&b=2")},
		"escaped equals":       {target("/", "a%3D1"), target("/", "a=1")},
		"escaped plus":         {target("/", "a=%2B"), target("/", "a=+")},
		"no value":             {target("/", "a"), target("/", "a=")},
		"semicolon":            {target("/", "b=1;a=2&a=3"), target("/", "a=3&b=1;a=2")},
		"malformed form":       {post(formType, "a=%&b=1"), post(formType, "b=1&a=%")},
		"form as text":         {post(formType, "b=1&a=2"), post("text/plain", "a=2&b=1")},
		"past 2^53":            {post(jsonType, "[9007199254740992]"), post(jsonType, "[9007199254740993]")},
		"scalar as text":       {post("text/plain", "1.0"), post("text/plain", "1")},
		"JSON against text":    {post(jsonType, "1.0"), post("text/plain", "1")},
		"repeated member":      {post(jsonType, `{"a":1,"a":2}`), post(jsonType, `{"a":2}`)},
		"bad JSON as a form":   {post(formType, `{"a":"+",}`), post(formType, `{"a":" ",}`)},
		"part content":         {formData("B", a), formData("B", a+"\r\n")},
		"part header":          {formData("B", a), formData("B", "X: y\r\n"+a)},
		"parts of one name":    swapped(field("a", "2")),
		"unquoted name":        swapped(disposition("name=a")),
		"extended name":        swapped(disposition(`name="b"; name*=utf-8''a`)),
		"folded name":          swapped(disposition("name=\"b\"\r\n ; name*=utf-8''a; x=\":\"")),
		"text after the name":  swapped(disposition(`name="b"c`)),
		"unclosed filename":    swapped(disposition(`name="b"; filename="c\"`)),
		"escaped name":         swapped(field(`\a`, "2")),
		"two dispositions":     swapped("content-disposition: form-data; name=\"a\"\r\n" + b),
		"mixed parts in order": {withType(mixed, formData("B", a, b)), withType(mixed, formData("B", b, a))},
		"multipart subtype":    {withType(mixed, formData("B", a)), formData("C", a)},
		"boundary in a part":   {formData("B", a+"\r\n--B \r\n"+b), formData("C", a+"\r\n--B \r\n"+b)},
		"gzip past the limit":  {encoded("gzip", zipped, 2), post(jsonType, "[1]")},
		"gzip cut short":       {encoded("gzip", zipped[:len(zipped)-1], 3), post(jsonType, "[1]")},
		"gzip with a tail":     {encoded("gzip", zipped+"x", 0), post(jsonType, "[1]")},
		"gzip twice":           {encoded("gzip", gzipped("x"), 0), encoded("gzip", "x", 0)},
		"unknown encoding":     {encoded("br", "[1.0]", 0), encoded("br", "[1]", 0)},
		"ignored only on top":  {ignoring(`{"m":{"t":1}}`, "t"), ignoring(`{"m":{"t":2}}`, "t")},
		"ignored only below":   {ignoring(`{"m":1,"t":1}`, "m.t"), ignoring(`{"m":1,"t":2}`, "m.t")},
		"ignored whole names":  {ignoring(`{"a":1,"abc":1}`, "ab"), ignoring(`{"a":1,"abc":2}`, "ab")},
		"verbatim":             {verbatim("", "{ }"), verbatim("", "{}")},
	} {
		if matches(pair[0], pair[1]) {
			t.Errorf("%s: match", name)
		}
	}
}
