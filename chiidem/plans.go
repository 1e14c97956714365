package chiidem

import (
	"errors"
	"net/http"
	"net/url"
	"strconv"

	"github.com/go-chi/chi/v5"

	"github.com/chiidem/idempotency/ledger"
)

// Plans serves the calling tenant's submitted plans as JSON, and never another's.
// It is where a 202 can point to:
//
//	r.Mount("/plans", chiidem.Plans(led, tenantOf))
//
//	GET /plans/{id}          {"id":"order:7","state":"pending","step":2,"reason":"…",…}
//	GET /plans?state=stuck   {"data":[…],"has_more":false,"next_cursor":null}
//
// The list also takes limit and cursor. A plan's reason can quote a handler's
// error, as a receipt does. Without options, errors take the form of the
// middleware around it.
func Plans(led *ledger.Ledger, tenant TenantFunc, options ...Option) http.Handler {
	c := mustConfigure("Plans", led, tenant, options)
	router := chi.NewRouter()
	router.Get("/", c.forTenant(c.listPlans))
	router.Get("/{id}", c.forTenant(c.showPlan))
	return router
}

func (c *config) showPlan(w http.ResponseWriter, r *http.Request, tenant string) (err error) {
	id := chi.URLParam(r, "id")
	if r.URL.RawPath != "" { // then chi has routed by the escaped path
		if id, err = url.PathUnescape(id); err != nil {
			return ledger.ErrNotFound
		}
	}
	plan, err := c.ledger.Plan(r.Context(), tenant, id)
	if errors.Is(err, ledger.ErrInvalid) { // no plan can have that ID
		return ledger.ErrNotFound
	} else if err == nil {
		writeJSON(w, http.StatusOK, "application/json", plan)
	}
	return err
}

func (c *config) listPlans(w http.ResponseWriter, r *http.Request, tenant string) error {
	q := ledger.PlansQuery{Tenant: tenant}
	err := eachFilter(r.URL.RawQuery, func(name, value string) (err error) {
		switch name {
		case "state":
			q.State = ledger.PlanState(value)
		case "cursor":
			q.Cursor = value
		case "limit":
			if q.Limit, err = strconv.Atoi(value); value != "" && (err != nil || q.Limit < 1) {
				return refuse(codeInvalidParameter, "The limit must be a number from 1 up, not %.64q.", value)
			}
		default:
			return refuse(codeInvalidParameter, "There is no filter %.64q. Plans have state, limit and cursor.", name)
		}
		return nil
	})
	if err != nil {
		return err
	}
	page, err := c.ledger.ListPlans(r.Context(), q)
	if err == nil {
		writeList(w, page.Plans, page.NextCursor, page.NextCursor != "")
	}
	return err
}
