// Package chiidem makes retries safe on a chi router. A request that repeats an
// Idempotency-Key gets the stored response instead of running again:
//
//	r.Use(authenticate)
//	r.Use(chiidem.Middleware(led, tenantOf))
//	r.Post("/orders", createOrder)
//	r.Mount("/receipts", chiidem.Receipts(led, tenantOf))
//
// Records are kept in PostgreSQL by package ledger, for 24 hours. With
// [WithTransaction] the handler's own writes commit together with its response.
//
// Authenticate and authorise before the middleware: a replay skips everything
// that comes after it.
package chiidem
