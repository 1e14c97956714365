package chiidem

import "net/http"

// serveNested deals with a request that has passed through another middleware
// already, unless it reports that this one should serve it as usual.
func (c *config) serveNested(outer *exchange, next http.Handler, w http.ResponseWriter, r *http.Request) (served bool) {
	claimed, covered := outer.key != "", c.covers(r)
	switch {
	case claimed && c == outer.config,
		claimed && c.disabled && !c.transaction,
		claimed && c.plain && c.ledger == outer.ledger && c.tenantOf(r) == outer.tenant,
		!claimed && !covered && (c.plain || c == outer.config):
		next.ServeHTTP(w, r)
	case claimed,
		covered && Tx(outer) != nil: // a success would be stored before the outer commit
		Discard(r.Context())
		WriteError(w, r, errMountedTwice)
	default:
		return false
	}
	return true
}
