package testapp

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"

	"github.com/chiidem/idempotency/ledger"
)

// Client sends attempts to apps.
type Client struct{ http *http.Client }

// NewClient returns a client with connections of its own.
func NewClient() *Client { return &Client{newHTTPClient()} }

func newHTTPClient() *http.Client {
	return &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 256}}
}

// Hangup closes the connections that are idle.
func (c *Client) Hangup() { c.http.CloseIdleConnections() }

// The codes of an [Answer] that are not the library's error codes.
const (
	OK       = "ok"
	NoAnswer = "no_answer"
	TimedOut = "timed_out"
)

// Answer is what became of an attempt.
type Answer struct {
	// Code is OK, NoAnswer, the error's code, or else the status.
	Code               string
	Status             int
	Body               string
	Effect, Inner      string
	Replayed, Takeover bool
	RetryAfter         string
}

// InvitesRetry reports whether the same request may succeed later.
func (a Answer) InvitesRetry() bool {
	return slices.Contains([]string{NoAnswer, TimedOut, "internal_error", "not_applied"}, a.Code) || a.RetryAfter != ""
}

// Send makes one attempt at op, under the Idempotency-Key key, on the app at url.
func (c *Client) Send(ctx context.Context, url, key string, op Op, twist Twist) Answer {
	body, _ := json.Marshal(op) // strings and numbers always encode
	header, _ := json.Marshal(twist)
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, url+"/"+string(op.Mode), bytes.NewReader(body))
	if err != nil {
		return Answer{Code: NoAnswer, Body: err.Error()}
	}
	r.Header = http.Header{"Idempotency-Key": {key}, "Tenant": {op.Tenant}, "Twist": {string(header)}}
	response, err := c.http.Do(r)
	if err == nil {
		defer response.Body.Close()
		body, err = io.ReadAll(response.Body)
	}
	if err != nil {
		return Answer{Code: NoAnswer, Body: err.Error()}
	}
	a := Answer{
		Code: strconv.Itoa(response.StatusCode), Status: response.StatusCode, Body: string(body),
		Replayed:   response.Header.Get("Idempotency-Replayed") == "true",
		Takeover:   response.Header.Get("Takeover") == "true",
		RetryAfter: response.Header.Get("Retry-After"),
	}
	var decoded struct {
		Result
		Error struct{ Code string }
	}
	switch err := json.Unmarshal(body, &decoded); {
	case err != nil:
	case a.Status == http.StatusOK:
		a.Code, a.Effect, a.Inner = OK, decoded.Effect, decoded.Inner
	case decoded.Error.Code != "":
		a.Code = decoded.Error.Code
	}
	return a
}

// Usage asks the app at url what it holds.
func (c *Client) Usage(ctx context.Context, url string) (Usage, error) {
	return get[Usage](ctx, c, url+"/usage", "")
}

// Receipts asks the app at url for a tenant's newest 100 receipts.
func (c *Client) Receipts(ctx context.Context, url, tenant string) ([]ledger.Receipt, error) {
	page, err := get[struct{ Data []ledger.Receipt }](ctx, c, url+"/receipts?limit=100", tenant)
	return page.Data, err
}

// Unknowns asks the app at url for a tenant's unknown outcomes.
func (c *Client) Unknowns(ctx context.Context, url, tenant string) ([]ledger.ActionRecord, error) {
	return get[[]ledger.ActionRecord](ctx, c, url+"/unknowns", tenant)
}

// get uses a connection that is not kept.
func get[T any](ctx context.Context, c *Client, url, tenant string) (body T, err error) {
	r, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return body, err
	}
	r.Header.Set("Tenant", tenant)
	r.Close = true
	response, err := c.http.Do(r)
	if err != nil {
		return body, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return body, fmt.Errorf("GET %s: %s", url, response.Status)
	}
	err = json.NewDecoder(response.Body).Decode(&body)
	return body, err
}
