package chiidem

import (
	"errors"
	"net/http"
	"strconv"

	"github.com/chiidem/idempotency/ledger"
)

// AllReceiptsFeed serves the receipts of every tenant, as [Receipts] serves one
// tenant's under /feed. It has no login of its own, so put it behind one:
//
//	r.With(requireWarehouse).Method("GET", "/admin/feed", chiidem.AllReceiptsFeed(led))
func AllReceiptsFeed(led *ledger.Ledger, options ...Option) http.Handler {
	c := mustConfigure("AllReceiptsFeed", led, SingleTenant, options)
	return c.forTenant(func(w http.ResponseWriter, r *http.Request, _ string) error {
		return serveFeed(w, r, func(cursor string, limit int) (ledger.Page, error) { return led.FollowAll(r.Context(), cursor, limit) })
	})
}

func (c *config) followReceipts(w http.ResponseWriter, r *http.Request, tenant string) error {
	return serveFeed(w, r, func(cursor string, limit int) (ledger.Page, error) {
		return c.ledger.Follow(r.Context(), tenant, cursor, limit)
	})
}

const defaultFeedLimit = 100

func serveFeed(w http.ResponseWriter, r *http.Request, follow func(cursor string, limit int) (ledger.Page, error)) error {
	cursor, limit := "", defaultFeedLimit
	err := eachFilter(r.URL.RawQuery, func(name, value string) (err error) {
		switch {
		case name == "cursor":
			cursor = value
		case name != "limit":
			return refuse(codeInvalidParameter, "A feed takes cursor and limit, not %.64q.", name)
		case value != "":
			if limit, err = strconv.Atoi(value); err != nil || limit == 0 {
				return refuse(codeInvalidParameter, "The limit must be a number from 1 to 1000, not %.64q.", value)
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	page, err := follow(cursor, limit)
	if errors.Is(err, ledger.ErrPruned) {
		return refuse(codePruned, "Receipts were pruned before this follower had read them. To go on without them, use the cursor %s", page.NextCursor)
	}
	if err == nil {
		writeList(w, page.Receipts, page.NextCursor, len(page.Receipts) == limit)
	}
	return err
}
