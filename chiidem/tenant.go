package chiidem

import "net/http"

// TenantFunc says whose request this is. Tenants never share a key or see each
// other's receipts. An empty tenant is refused with 401.
type TenantFunc func(*http.Request) string

// SingleTenant is the [TenantFunc] of a service whose callers may all share
// keys. It returns "global".
func SingleTenant(*http.Request) string { return "global" }

func (f TenantFunc) of(r *http.Request) (string, error) {
	if tenant := f(r); tenant != "" {
		return tenant, nil
	}
	return "", errUnauthenticated
}
