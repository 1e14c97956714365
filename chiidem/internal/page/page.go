// Package page renders the receipts page: one HTML document with no script and
// no assets to fetch, whose links are all query strings.
package page

import (
	"bytes"
	"context"
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"errors"
	"html/template"
	"net/http"
	"strings"

	"github.com/chiidem/idempotency/ledger"
)

var (
	//go:embed page.html
	markup string
	//go:embed style.css
	stylesheet string

	// A browser hashes the style after turning each CRLF into a line feed.
	style     = strings.ReplaceAll(stylesheet, "\r\n", "\n")
	styleHash = sha256.Sum256([]byte(style))
	policy    = "default-src 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(styleHash[:]) +
		"'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"

	document = template.Must(template.New("page").Funcs(template.FuncMap{
		"style":   func() template.CSS { return template.CSS(style) },
		"visible": visible, "number": number, "times": times, "stamp": stamp, "result": result, "only": only,
	}).Parse(markup + plansMarkup))
)

const unknownsShown = 8

// Handler serves the page.
type Handler struct {
	Ledger   *ledger.Ledger
	TenantOf func(*http.Request) string
}

// view is all that the template sees.
type view struct {
	Tenant  string
	Filters filters
	Problem string
	// Missed is a search that found nothing.
	Missed string
	// Unknowns are a few of the actions that wait to be settled.
	Unknowns ledger.UnknownsPage
	// Stuck are a few of the plans that wait for an operator.
	Stuck ledger.PlansPage
	Plan  *plan
	Story *story
	Chart *chart
	ledger.Page
	// Settled says, by key, what became of the list's UNKNOWN receipts that are no longer so.
	Settled map[string]string
}

func (h Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Content-Security-Policy", policy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "no-referrer")
	header.Set("Cache-Control", "no-store")
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		header.Set("Allow", "GET, HEAD")
		render(w, http.StatusMethodNotAllowed, &view{Problem: "This page is read-only."})
		return
	}
	v := &view{Tenant: h.TenantOf(r)}
	if v.Tenant == "" {
		render(w, http.StatusUnauthorized, &view{Problem: "Sign in to see receipts."})
		return
	}

	switch found, err := h.load(r.Context(), v, r.URL.RawQuery); {
	case errors.Is(err, ledger.ErrInvalid):
		_, v.Problem, _ = strings.Cut(err.Error()+".", ledger.ErrInvalid.Error()+": ")
		render(w, http.StatusBadRequest, v)
	case err != nil:
		h.report(r.Context(), v.Tenant, err)
		v.Problem = "The ledger gave no answer, which says nothing about any action. Try again in a moment."
		render(w, http.StatusServiceUnavailable, v)
	case found != "":
		// Not http.Redirect, which would add a path that may have lost its prefix.
		header.Set("Location", found)
		w.WriteHeader(http.StatusSeeOther)
	default:
		render(w, http.StatusOK, v)
	}
}

// load fills v, or returns the link to what a search has found.
func (h Handler) load(ctx context.Context, v *view, rawQuery string) (found string, err error) {
	if v.Filters, err = parseFilters(rawQuery); err != nil {
		return "", err
	}
	if text := v.Filters[searchBox]; text != "" {
		v.Missed = text
		return h.search(ctx, v.Tenant, text)
	}
	q, err := v.Filters.query(v.Tenant)
	if err != nil {
		return "", err
	}
	if q.Key != "" {
		if v.Story, err = h.story(ctx, q.Tenant, q.Key); err != nil || v.Story.HeaderOnly() {
			return "", err
		}
	}
	if v.Page, err = h.Ledger.Receipts(ctx, q); err != nil {
		return "", err
	}
	if v.Settled, err = h.settled(ctx, v.Receipts); err != nil {
		return "", err
	}
	if q.Key == "" {
		some := ledger.UnknownsQuery{Tenant: q.Tenant, Limit: unknownsShown, Cursor: v.Filters[unknownsCursor]}
		if v.Unknowns, err = h.Ledger.ListUnknowns(ctx, some); err != nil {
			return "", err
		}
	}
	if err := h.loadPlans(ctx, v, q); err != nil {
		return "", err
	}
	// The list is still worth showing when there is too much to count.
	if v.Chart, err = h.chart(ctx, q); err != nil && !errors.Is(err, ledger.ErrInvalid) {
		h.report(ctx, q.Tenant, err)
	}
	return "", nil
}

func (h Handler) report(ctx context.Context, tenant string, err error) {
	if ctx.Err() == nil { // a reader who has left is no fault
		h.Ledger.Report(ctx, ledger.Event{Kind: ledger.EventError, Outcome: "ledger_unavailable", Tenant: tenant, Err: err})
	}
}

func render(w http.ResponseWriter, status int, v *view) {
	var out bytes.Buffer
	if err := document.Execute(&out, v); err != nil {
		panic(err) // a mistake in the template, whatever the data
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(status)
	_, _ = out.WriteTo(w) // only a client that has left can fail it
}
