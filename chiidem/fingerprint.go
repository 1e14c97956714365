package chiidem

import (
	"net/http"

	"github.com/chiidem/idempotency/canonical"
)

// fingerprint says what r, the middleware's own copy of the request, asks of path.
func (c *config) fingerprint(r *http.Request, path string) (canonical.Fingerprint, error) {
	body, err := holdBody(r, c.maxRequestBody)
	if err != nil {
		return canonical.Fingerprint{}, err
	}
	request := canonical.Request{
		Method: r.Method, Path: path, Query: r.URL.RawQuery,
		ContentType: r.Header.Get("Content-Type"), ContentEncoding: r.Header.Get("Content-Encoding"),
		Body: body, MaxBody: c.maxRequestBody, Ignore: c.ignoredFields, Verbatim: c.rawBody,
	}
	if c.fingerprintFunc != nil {
		request.Verbatim = true
		if request.Body, err = c.fingerprintFunc(r, body); err != nil {
			return canonical.Fingerprint{}, refuse(codeInvalidParameter, "The request is not valid: %v.", err)
		}
	} else if len(body) == 0 {
		if request.Body, err = bodyTaken(r); err != nil {
			return canonical.Fingerprint{}, err
		}
	}
	return request.Fingerprint(), nil
}

// bodyTaken returns what stands in for a body that a layer outside has read and
// not put back. Comparing nothing would make all such requests the same one.
func bodyTaken(r *http.Request) ([]byte, error) {
	switch {
	case r.MultipartForm != nil && len(r.MultipartForm.File) > 0:
		return nil, errBodyTaken
	case len(r.PostForm) > 0:
		return []byte(r.PostForm.Encode()), nil
	case r.ContentLength > 0:
		return nil, errBodyTaken
	}
	return nil, nil
}
