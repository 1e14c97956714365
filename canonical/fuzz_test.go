package canonical_test

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"mime/multipart"
	"net/url"
	"reflect"
	"strings"
	"testing"

	"github.com/chiidem/idempotency/canonical"
)

func FuzzJSON(f *testing.F) {
	for _, cases := range []map[string]string{canonicalForms, refusals} {
		for src := range cases {
			f.Add([]byte(src))
		}
	}
	f.Add([]byte("{" + shuffled(20, `"%d":0`, ",") + "}"))
	f.Fuzz(func(t *testing.T, src []byte) { agreeWithOracle(t, src) })
}

// agreeWithOracle returns the canonical form of src, or nil if it has none.
func agreeWithOracle(t *testing.T, src []byte) []byte {
	t.Helper()
	got, err := canonical.JSON(src)
	if want := oracle(src); !bytes.Equal(got, want) || (err != nil) != (want == nil) {
		t.Fatalf("JSON(%q) = %q, %v; want %q", src, got, err, want)
	}
	if err != nil {
		return nil
	}
	if again, err := canonical.JSON(got); !bytes.Equal(again, got) {
		t.Fatalf("%q is not its own canonical form: %q, %v", got, again, err)
	}
	wantJSONDigest(t, post(jsonType, string(src)), got)
	return got
}

// FuzzTarget checks paths, queries and forms against net/url.
func FuzzTarget(f *testing.F) {
	f.Add("b=x+y&a=1&%61=2", "a=1&a=2&b=x%20y")
	f.Add("/a%2fb/%2e/é", "/a%2Fb/./%C3%A9")
	f.Add("a=%&b;", "=&&a")
	f.Fuzz(func(t *testing.T, a, b string) {
		if a != b && matches(target(a, ""), target(b, "")) {
			x, errX := url.PathUnescape(a)
			y, errY := url.PathUnescape(b)
			if errX != nil || errY != nil || x != y || strings.Count(a, "/") != strings.Count(b, "/") {
				t.Fatal("different paths match")
			}
		}

		x, errX := url.ParseQuery(a)
		y, errY := url.ParseQuery(b)
		same := a == b || errX == nil && errY == nil && reflect.DeepEqual(x, y)
		if !same && matches(target("/", a), target("/", b)) {
			t.Fatal("different queries match")
		}
		if !same && oracle([]byte(a)) == nil && matches(post(formType, a), post(formType, b)) {
			t.Fatal("different forms match")
		}
		bare := false // a field without "=" differs from the empty one that Encode writes
		for field := range strings.SplitSeq(a, "&") {
			bare = bare || field != "" && !strings.Contains(field, "=")
		}
		if errX == nil && !bare && !matches(target("/", a), target("/", x.Encode())) {
			t.Fatal("the query built again does not match")
		}
	})
}

// FuzzMultipart swaps two parts and the boundary. If the requests still match,
// mime/multipart must read the same fields from both.
func FuzzMultipart(f *testing.F) {
	f.Add(field("a", "1"), field("b", "2"))
	f.Add(field("a", "1\r\n--B \r\n"), field(`a"; filename="f`, "2"))
	f.Add("Content-Disposition: form-data; name=\"0\"0\r\n\r\n", field("", "0"))
	f.Add("\r\n", "X: y\r\n"+field("b", "\r\n--C--"))
	f.Fuzz(func(t *testing.T, p, q string) {
		a := formData("B", p, q)
		for _, b := range []canonical.Request{formData("C", p, q), formData("C", q, p), post(formDataType+"C", p)} {
			if matches(a, b) && !reflect.DeepEqual(readFields(a.Body, "B"), readFields(b.Body, "C")) {
				t.Fatalf("%q matches %q", a.Body, b.Body)
			}
		}
	})
}

// readFields returns the parts by field name, or nil if any is malformed.
func readFields(body []byte, boundary string) map[string][]string {
	fields := map[string][]string{}
	for parts := multipart.NewReader(bytes.NewReader(body), boundary); ; {
		part, err := parts.NextRawPart()
		if errors.Is(err, io.EOF) {
			return fields
		}
		if err != nil {
			return nil
		}
		content, err := io.ReadAll(part)
		fields[part.FormName()] = append(fields[part.FormName()], fmt.Sprintf("%q %q %v", part.Header, content, err))
	}
}

// FuzzGzip checks that a body is decompressed exactly when it is whole and fits.
func FuzzGzip(f *testing.F) {
	f.Add(gzipped(`{"b":1,"a":2}`), uint16(12))
	f.Add(gzipped("[1")+gzipped("]"), uint16(1))
	f.Add(gzipped(""), uint16(0))
	f.Fuzz(func(t *testing.T, body string, n uint16) {
		limit := int64(n) + 1
		want := encoded("unknown", body, 0)
		if z, err := gzip.NewReader(strings.NewReader(body)); err == nil {
			if text, err := io.ReadAll(io.LimitReader(z, limit+1)); err == nil && int64(len(text)) <= limit {
				want = post(jsonType, string(text))
			}
		}
		if encoded("gzip", body, limit).Fingerprint().Canonical != want.Fingerprint().Canonical {
			t.Fatalf("not compared as %q", want.Body)
		}
	})
}
