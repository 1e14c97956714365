package chiidem

import (
	"maps"
	"net/http"
	"net/url"
	"slices"

	"github.com/go-chi/chi/v5"
	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger"
)

// Receipts serves the calling tenant's receipts as JSON, and never another's:
//
//	r.Mount("/receipts", chiidem.Receipts(led, tenantOf))
//
//	GET /receipts?disposition=dedup&since=24h   {"data":[…],"has_more":false,"next_cursor":null}
//	GET /receipts/{id}
//	GET /receipts/feed?cursor=…&limit=1000     the same form, from [ledger.Ledger.Follow]
//
// The filters are those of [ledger.Query.Set]. Without options, errors take the
// form of the middleware around it.
func Receipts(led *ledger.Ledger, tenant TenantFunc, options ...Option) http.Handler {
	c := mustConfigure("Receipts", led, tenant, options)
	router := chi.NewRouter()
	router.Get("/", c.forTenant(c.listReceipts))
	router.Get("/feed", c.forTenant(c.followReceipts))
	router.Get("/{id}", c.forTenant(c.showReceipt))
	return router
}

func (c *config) forTenant(serve func(w http.ResponseWriter, r *http.Request, tenant string) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if outer := exchangeOf(r.Context()); outer == nil || !c.plain {
			var x *exchange
			x, r = c.newExchange(r, outer)
			defer x.end()
		}
		w.Header().Set("Cache-Control", "no-store")
		tenant, err := c.tenantOf.of(r)
		if err == nil {
			err = serve(w, r, tenant)
		}
		if err != nil {
			WriteError(w, r, err)
		}
	}
}

func (c *config) listReceipts(w http.ResponseWriter, r *http.Request, tenant string) error {
	query := ledger.Query{Tenant: tenant}
	if err := eachFilter(r.URL.RawQuery, query.Set); err != nil {
		return err
	}
	page, err := c.ledger.Receipts(r.Context(), query)
	if err == nil {
		writeList(w, page.Receipts, page.NextCursor, page.NextCursor != "")
	}
	return err
}

func writeList[T ledger.Receipt | ledger.Plan](w http.ResponseWriter, rows []T, nextCursor string, hasMore bool) {
	list := struct {
		Data       []T     `json:"data"`
		HasMore    bool    `json:"has_more"`
		NextCursor *string `json:"next_cursor"`
	}{Data: append([]T{}, rows...), HasMore: hasMore}
	if nextCursor != "" {
		list.NextCursor = &nextCursor
	}
	writeJSON(w, http.StatusOK, "application/json", list)
}

func (c *config) showReceipt(w http.ResponseWriter, r *http.Request, tenant string) error {
	id, err := uuid.Parse(chi.URLParam(r, "id"))
	if err != nil {
		return ledger.ErrNotFound
	}
	receipt, err := c.ledger.Receipt(r.Context(), tenant, id)
	if err == nil {
		writeJSON(w, http.StatusOK, "application/json", receipt)
	}
	return err
}

// eachFilter refuses what it does not understand: a filter that is dropped in
// silence would show records that were not asked for.
func eachFilter(rawQuery string, set func(name, value string) error) error {
	filters, err := url.ParseQuery(rawQuery)
	if err != nil {
		return refuse(codeInvalidParameter, "The query string is not valid: %v.", err)
	}
	for _, name := range slices.Sorted(maps.Keys(filters)) {
		values := slices.Compact(filters[name])
		if len(values) > 1 {
			return refuse(codeInvalidParameter, "The filter %.64q was sent twice with different values. Send one.", name)
		}
		if err := set(name, values[0]); err != nil {
			return err
		}
	}
	return nil
}
