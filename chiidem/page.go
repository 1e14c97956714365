package chiidem

import (
	"net/http"

	"github.com/chiidem/idempotency/chiidem/internal/page"
	"github.com/chiidem/idempotency/ledger"
)

// ReceiptsPage serves the calling tenant's receipts as a read-only page for
// people: search, filters, a chart and each action's story. It has no login of
// its own, so put it behind one:
//
//	r.With(requireStaff).Mount("/admin/receipts", chiidem.ReceiptsPage(led, tenantOf))
//
// It works under any prefix, since it is one document that links only to
// itself. Its query string takes the filters of [ledger.Query.Set].
func ReceiptsPage(led *ledger.Ledger, tenant TenantFunc) http.Handler {
	mustConfigure("ReceiptsPage", led, tenant, nil)
	return page.Handler{Ledger: led, TenantOf: tenant}
}
