package canonical_test

import (
	"bytes"
	"compress/gzip"
	"strings"

	"github.com/chiidem/idempotency/canonical"
)

const (
	jsonType     = "application/json"
	formType     = "application/x-www-form-urlencoded"
	formDataType = "multipart/form-data; boundary="
)

func post(contentType, body string) canonical.Request {
	return canonical.Request{Method: "POST", Path: "/orders", ContentType: contentType, Body: []byte(body)}
}

func target(path, query string) canonical.Request {
	return canonical.Request{Method: "POST", Path: path, Query: query}
}

func ignoring(body string, paths ...string) canonical.Request {
	r := post(jsonType, body)
	r.Ignore = paths
	return r
}

func verbatim(query, body string) canonical.Request {
	r := post(jsonType, body)
	r.Query, r.Verbatim = query, true
	return r
}

func encoded(encoding, body string, limit int64) canonical.Request {
	r := post(jsonType, body)
	r.ContentEncoding, r.MaxBody = encoding, limit
	return r
}

// formData returns a multipart request with the given parts, headers included.
func formData(boundary string, parts ...string) canonical.Request {
	delimiter := "--" + boundary
	return post(formDataType+boundary, delimiter+"\r\n"+strings.Join(parts, "\r\n"+delimiter+"\r\n")+"\r\n"+delimiter+"--\r\n")
}

func field(name, value string) string {
	return `Content-Disposition: form-data; name="` + name + "\"\r\n\r\n" + value
}

func withType(contentType string, r canonical.Request) canonical.Request {
	r.ContentType = contentType
	return r
}

func gzipped(text string) string {
	var b bytes.Buffer
	z, _ := gzip.NewWriterLevel(&b, gzip.BestSpeed)
	_, _ = z.Write([]byte(text)) // a bytes.Buffer takes everything
	_ = z.Close()
	return b.String()
}

func matches(a, b canonical.Request) bool { return a.Fingerprint().Matches(b.Fingerprint()) }
