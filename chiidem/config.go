package chiidem

import (
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/chiidem/idempotency/ledger"
)

// Option changes a default of [Middleware]. [Receipts] takes the same options,
// and follows those that shape an error.
type Option func(*config) error

type config struct {
	ledger   *ledger.Ledger
	tenantOf TenantFunc
	plain    bool // no option was given

	// Which requests, and their keys.
	disabled     bool
	methods      []string
	header       string
	keyFunc      func(*http.Request, []byte) (string, error)
	keyRequired  bool
	maxKeyLength int
	validateKey  func(string) (string, error)

	// What counts as the same request.
	tenantScope     bool
	alias           string
	userOf          func(*http.Request) string
	rawBody         bool
	ignoredFields   []string
	fingerprintFunc func(*http.Request, []byte) ([]byte, error)
	mismatch        Mismatch
	maxRequestBody  int64

	// How the handler runs.
	transaction bool
	hold        bool
	failOpen    bool
	wait, grace time.Duration

	// What is stored and replayed.
	ttl             time.Duration
	stores          func(status int) bool
	withheld        bool
	maxResponseBody int64
	replayHeader    string
	onReplay        func(int, http.Header) int

	// Errors.
	conflictStatus int
	retryAfter     time.Duration
	docURL         string
	render         ErrorRenderer
}

func defaults() *config {
	return &config{
		methods:         []string{http.MethodPost, http.MethodPatch},
		header:          "Idempotency-Key",
		maxKeyLength:    255,
		maxRequestBody:  32 << 20,
		grace:           time.Minute,
		ttl:             24 * time.Hour,
		stores:          func(status int) bool { return status < http.StatusInternalServerError },
		maxResponseBody: 8 << 20,
		replayHeader:    "Idempotency-Replayed",
		conflictStatus:  http.StatusConflict,
		retryAfter:      2 * time.Second,
		render:          RenderEnvelope,
	}
}

// mustConfigure panics, as chi does for a bad route: it runs at start-up, and
// its caller has no error to return.
func mustConfigure(caller string, led *ledger.Ledger, tenant TenantFunc, options []Option) *config {
	c := defaults()
	c.ledger, c.tenantOf, c.plain = led, tenant, len(options) == 0
	var errs []error
	for i, option := range options {
		if option == nil {
			errs = append(errs, fmt.Errorf("option %d is nil", i+1))
			continue
		}
		errs = append(errs, option(c))
	}
	if err := errors.Join(errors.Join(errs...), c.check(caller == "Middleware")); err != nil {
		panic(fmt.Errorf("chiidem.%s: %w", caller, err))
	}
	return c
}

func (c *config) check(canDisable bool) error {
	return errors.Join(
		need(c.ledger != nil || canDisable && c.disabled && !c.transaction, "the ledger is nil"),
		need(c.tenantOf != nil, "the tenant function is nil; use SingleTenant if all callers may share keys"),
		need(!c.failOpen || !c.transaction, "WithFailOpen cannot go with WithTransaction, which needs the database"),
		need(c.header != c.replayHeader, "WithHeader and WithReplayHeader name the same header"),
		need(!c.rawBody || c.ignoredFields == nil, "WithRawFingerprint cannot go with WithIgnoredFields"),
		need(c.fingerprintFunc == nil || !c.rawBody && c.ignoredFields == nil,
			"WithFingerprint cannot go with WithRawFingerprint or WithIgnoredFields"),
	)
}

func need(ok bool, complaint string) error {
	if ok {
		return nil
	}
	return errors.New(complaint)
}

// set makes an option that is refused with complaint unless ok.
func set(ok bool, complaint string, apply func(*config)) Option {
	return func(c *config) error {
		apply(c)
		return need(ok, complaint)
	}
}

func flag(apply func(*config)) Option { return set(true, "", apply) }
