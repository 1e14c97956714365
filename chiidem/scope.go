package chiidem

import (
	"net/http"
	"strconv"

	"github.com/chiidem/idempotency/canonical"
)

// scope is what, beside tenant and key, tells records apart. Stored records are
// named by it, so its form never changes.
func (x *exchange) scope(r *http.Request, identity string, f canonical.Fingerprint) (string, error) {
	scope := make([]byte, 0, 128)
	add := func(tag byte, part string) {
		scope = strconv.AppendInt(append(scope, tag), int64(len(part)), 10)
		scope = append(append(scope, ':'), part...)
	}
	if !x.tenantScope {
		add('m', x.route.method)
		add('r', identity)
	}
	if x.userOf != nil {
		user, err := TenantFunc(x.userOf).of(r)
		if err != nil {
			return "", err
		}
		add('u', user)
	}
	if x.mismatch == MismatchRun {
		add('f', string(f.Canonical[:]))
	}
	return string(scope), nil
}
