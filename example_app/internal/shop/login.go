package shop

// DEMO LOGIN: whoever names a tenant is that tenant. Replace this file with
// real authentication.

import (
	"context"
	_ "embed"
	"net/http"
	"regexp"
	"strings"

	"github.com/go-chi/chi/v5/middleware"

	"github.com/chiidem/idempotency/chiidem"
)

var tenantName = regexp.MustCompile(`^[\w.-]{1,64}$`)

type tenantKey struct{}

func tenantOf(r *http.Request) string {
	tenant, _ := r.Context().Value(tenantKey{}).(string)
	return tenant
}

func withTenant(r *http.Request, tenant string) *http.Request {
	return r.WithContext(context.WithValue(r.Context(), tenantKey{}, tenant))
}

// requireBearer takes "Authorization: Bearer acme" for tenant acme.
func requireBearer(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		scheme, tenant, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		if !strings.EqualFold(scheme, "Bearer") || !tenantName.MatchString(tenant) {
			w.Header().Set("WWW-Authenticate", "Bearer")
			chiidem.RenderEnvelope(w, r, chiidem.Problem{
				Status: http.StatusUnauthorized, Type: "authentication_error", Code: "unauthenticated",
				Message:   "Send 'Authorization: Bearer acme'. In this demo login, the token is the tenant's name.",
				RequestID: middleware.GetReqID(r.Context()),
			})
			return
		}
		next.ServeHTTP(w, withTenant(r, tenant))
	})
}

const cookieName = "demo_tenant"

// requireCookie is for browsers. The cookie opens the read-only page alone, so
// no other site can use it to place an order.
func requireCookie(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		cookie, err := r.Cookie(cookieName)
		if err != nil || !tenantName.MatchString(cookie.Value) {
			http.Redirect(w, r, "/login", http.StatusSeeOther)
			return
		}
		next.ServeHTTP(w, withTenant(r, cookie.Value))
	})
}

//go:embed login.html
var loginPage []byte

func showLogin(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	_, _ = w.Write(loginPage) // only a client that has left can fail it
}

func logIn(w http.ResponseWriter, r *http.Request) {
	tenant := r.PostFormValue("tenant")
	if !tenantName.MatchString(tenant) {
		http.Error(w, "A tenant's name is 1 to 64 letters, digits, dots, hyphens or underscores.", http.StatusBadRequest)
		return
	}
	http.SetCookie(w, &http.Cookie{Name: cookieName, Value: tenant, Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode})
	http.Redirect(w, r, "/ui", http.StatusSeeOther)
}
