package chiidem

import "net/http"

// serveNested deals with a request that comes here under another middleware's
// context, unless it reports that this one should serve it as usual. It is that
// middleware's own request, or one that its handler made, as a batch does.
func (c *config) serveNested(outer *exchange, next http.Handler, w http.ResponseWriter, r *http.Request) (served bool) {
	claimed, covered, moved := outer.key != "", c.covers(r), !outer.isAt(r)
	if outer.hasEnded() || claimed && !outer.speaksFor(r) {
		return false
	}
	switch {
	case claimed && c == outer.config,
		claimed && c.disabled && !c.transaction,
		claimed && c.plain && c.ledger == outer.ledger && c.tenantOf(r) == outer.tenant,
		!claimed && !covered && (c.plain || c == outer.config):
		next.ServeHTTP(w, r)
	case !moved && claimed,
		!moved && covered && c != outer.config && Tx(outer) != nil:
		Discard(r.Context())
		WriteError(w, r, errMountedTwice)
	default:
		return false
	}
	return true
}

// isAt reports whether r goes where x's request went.
func (x *exchange) isAt(r *http.Request) bool { return r.Method == x.method && r.URL.Path == x.path }

// speaksFor reports whether r has x's key, and so is part of its operation. A
// layer in between may have removed the key from x's own request.
func (x *exchange) speaksFor(r *http.Request) bool {
	if x.keyFunc == nil && len(r.Header[x.header]) == 0 {
		return x.isAt(r)
	}
	key, err := x.readKey(http.Header{}, r)
	return err == nil && key == x.key
}
