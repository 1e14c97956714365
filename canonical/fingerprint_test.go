package canonical_test

import "github.com/chiidem/idempotency/canonical"

const (
	jsonType     = "application/json"
	formType     = "application/x-www-form-urlencoded"
	formDataType = "multipart/form-data; boundary="
)

func post(contentType, body string) canonical.Request {
	return canonical.Request{Method: "POST", Path: "/orders", ContentType: contentType, Body: []byte(body)}
}
