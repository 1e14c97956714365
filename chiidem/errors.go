package chiidem

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/go-chi/chi/v5/middleware"

	"github.com/chiidem/idempotency/ledger"
)

const (
	codeInvalidParameter = "invalid_parameter"
	codeKeyRequired      = "idempotency_key_required"
	codeUnauthenticated  = "unauthenticated"
	codeNotFound         = "not_found"
	codeConflict         = "idempotency_conflict"
	codeInProgress       = "idempotency_in_progress"
	codeEntityLocked     = "entity_locked"
	codeOutcomeUnknown   = "outcome_unknown"
	codeNotReplayable    = "idempotency_not_replayable"
	codeCursorLost       = "cursor_lost"
	codePruned           = "receipts_pruned"
	codeNotApplied       = "not_applied"
	codeTooLarge         = "request_too_large"
	codeInternal         = "internal_error"
	codeUnavailable      = "ledger_unavailable"

	typeInvalid        = "invalid_request_error"
	typeAuthentication = "authentication_error"
	typeConflict       = "conflict_error"
	typeAPI            = "api_error"
)

// errorTable is every error that a client can get. The first row whose cause or
// code matches is taken, so an unknown outcome comes before what caused it.
var errorTable = []struct {
	code, kind string
	status     int
	retry      bool
	cause      error
	message    string
}{
	{codeOutcomeUnknown, typeConflict, 409, true, ledger.ErrOutcomeUnknown,
		"An earlier attempt may have taken effect. Retry with the same key once its outcome is resolved."},
	{codeUnavailable, typeAPI, 503, true, ledger.ErrUnavailable,
		"The service could not reach its records. Retry with the same key."},
	{codeEntityLocked, typeConflict, 409, true, ledger.ErrEntityLocked,
		"Another action on the same entity is under way. Retry with the same key."},
	{codeInProgress, typeConflict, 409, true, ledger.ErrInProgress,
		"A request with this key is still running. Retry with the same key to get its response."},
	{codeConflict, typeConflict, 409, false, ledger.ErrConflict,
		"This key was already used for a different request. Send the original request, or use a new key."},
	{codeCursorLost, typeConflict, 410, false, ledger.ErrCursorLost,
		"The feed no longer has this cursor's place. Follow it from the start, and pass over the receipts that you have."},
	{codePruned, typeConflict, 410, false, ledger.ErrPruned, "Receipts were pruned before this follower had read them."},
	{codeInvalidParameter, typeInvalid, 400, false, ledger.ErrInvalid, ""},
	{codeNotFound, typeInvalid, 404, false, ledger.ErrNotFound, "There is no such record. Check its ID."},
	{codeNotApplied, typeInvalid, 422, false, ledger.ErrNotApplied, "The action was refused, or could not be started, and had no effect."},
	{codeInternal, typeAPI, 500, false, ledger.ErrSealed,
		"This request has already run, but the server could not open its stored response. Retry with the same key."},
	{codeKeyRequired, typeInvalid, 400, false, nil, ""},
	{codeUnauthenticated, typeAuthentication, 401, false, nil, ""},
	{codeNotReplayable, typeConflict, 410, false, nil, ""},
	{codeTooLarge, typeInvalid, 413, false, nil, ""},
	{codeInternal, typeAPI, 500, false, nil, "The request failed on the server. Retry with the same key."},
}

// refusal is an error of the HTTP layer's own, in words for the client.
type refusal struct {
	code, message  string
	originalStatus int
}

func (r *refusal) Error() string { return r.message }

func refuse(code, format string, args ...any) error {
	return &refusal{code: code, message: fmt.Sprintf(format, args...)}
}

var (
	errUnauthenticated = refuse(codeUnauthenticated, "The caller is not known. Send valid credentials.")
	errEnded           = refuse(codeUnavailable, "The request ended before it was served. Retry with the same key.")
	errMountedTwice    = refuse(codeInternal,
		"The idempotency middleware is mounted twice on this route, with different settings. Mount it once: give the route a group of its own.")
	errBodyTaken = refuse(codeInternal,
		"The body was read before the idempotency middleware could compare it. Mount the middleware ahead of whatever reads it.")
)

// WriteError answers with the status and body that stand for err, an error from
// package ledger, in the form that the route's middleware uses. Any other error
// is logged and answered with 500, without its text. An effect that certainly
// did nothing gets 422 and frees the key; to answer it in your own words, test
// for [ledger.ErrNotApplied] first.
//
//	receipt, err := led.Apply(r.Context(), refund, effect)
//	if err != nil {
//		chiidem.WriteError(w, r, err)
//		return
//	}
func WriteError(w http.ResponseWriter, r *http.Request, err error) {
	x := exchangeOf(r.Context())
	if x == nil {
		x, r = defaults().newExchange(r, nil)
	}
	err = usable(err)
	problem := x.writeError(w, r, err)
	x.mu.Lock()
	x.outage = x.outage || problem.Code == codeUnavailable
	switch {
	case x.verdict == keep:
	case problem.Code == codeNotApplied: // its cause may pass
		x.verdict = discard
	case x.verdict == withhold: // the secret never came
		x.verdict = byStatus
	}
	x.mu.Unlock()
	switch {
	case problem.Status < http.StatusInternalServerError:
	case x.ledger == nil:
		slog.WarnContext(r.Context(), "chiidem: error "+problem.Code, "error", err)
	default:
		x.ledger.Report(r.Context(), ledger.Event{
			Kind: ledger.EventError, Outcome: problem.Code, Route: x.Route(), Tenant: x.tenant, Key: x.key, Err: err,
		})
	}
}

// usable returns err, or a stand-in for one whose methods panic, as those of a
// nil pointer do.
func usable(err error) (safe error) {
	defer func() {
		if recover() != nil {
			safe = fmt.Errorf("WriteError was given a nil or broken error of type %T", err)
		}
	}()
	_, _ = err.Error(), errors.Is(err, errEnded) // walks all that it wraps
	return err
}

func (x *exchange) writeError(w http.ResponseWriter, r *http.Request, err error) Problem {
	problem := x.describe(err)
	problem.RequestID = cmp.Or(middleware.GetReqID(r.Context()), x.RequestID()) // chi's may be set further in
	w.Header().Del("Content-Length")
	if problem.RetryAfter > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(int(problem.RetryAfter/time.Second)))
	}
	x.render(w, r, problem)
	return problem
}

func (c *config) describe(err error) Problem {
	own, ok := errors.AsType[*refusal](err)
	if !ok {
		own = &refusal{}
	}
	row := errorTable[len(errorTable)-1]
	for _, candidate := range errorTable {
		if candidate.code == own.code || candidate.cause != nil && errors.Is(err, candidate.cause) {
			row = candidate
			break
		}
	}
	p := Problem{
		Status: row.status, Type: row.kind, Code: row.code,
		Message: cmp.Or(own.message, row.message), OriginalStatus: own.originalStatus,
	}
	if p.Message == "" {
		p.Message = "The request is not valid: " + cmp.Or(whyInvalid(err), "check its parameters") + "."
	}
	if row.retry {
		p.RetryAfter = (c.retryAfter + time.Second - 1).Truncate(time.Second)
	}
	if row.code == codeConflict {
		p.Status = c.conflictStatus
	}
	if p.DocURL = c.docURL; p.DocURL != "" {
		if !strings.ContainsAny(p.DocURL[len(p.DocURL)-1:], "/#=") {
			p.DocURL += "/"
		}
		p.DocURL += p.Code
	}
	return p
}

// whyInvalid returns the words that were put right after [ledger.ErrInvalid].
// What wraps those in turn may be anything, SQL included.
func whyInvalid(err error) string {
	switch e := err.(type) { //nolint:errorlint // this is the walk
	case interface{ Unwrap() error }:
		if e.Unwrap() != ledger.ErrInvalid { //nolint:errorlint // the sentinel itself
			return whyInvalid(e.Unwrap())
		}
		if why, ok := strings.CutPrefix(err.Error(), ledger.ErrInvalid.Error()+": "); ok {
			return why
		}
	case interface{ Unwrap() []error }:
		for _, part := range e.Unwrap() {
			if why := whyInvalid(part); why != "" {
				return why
			}
		}
	}
	return ""
}
