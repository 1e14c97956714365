package retry

import (
	"crypto/tls"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
)

// shouldRetry reports whether another attempt could end differently.
func (c *config) shouldRetry(req *http.Request, resp *http.Response, err error) bool {
	if err != nil {
		return !isPermanent(err) && !isShort(req, err)
	}
	return c.isTemporary(resp) || c.isCutOff(req, resp)
}

// isTemporary reports a failure that the server may not repeat.
func (c *config) isTemporary(resp *http.Response) bool {
	status, advice := resp.StatusCode, resp.Header.Get("Stripe-Should-Retry")
	replayed := resp.Header.Get(c.replayHeader) == "true" || resp.Header.Get("Idempotent-Replayed") == "true"
	switch {
	case status < http.StatusBadRequest, replayed, advice == "false":
		return false
	case advice == "true":
		return true
	case status == http.StatusConflict:
		body, err := peek(resp, maxErrorBody)
		return err != nil || isBusy(resp.Header, body)
	}
	return status == http.StatusRequestTimeout || status == http.StatusTooManyRequests || status >= http.StatusInternalServerError
}

// isCutOff reads ahead, because once the caller has the response it is too late
// to ask for the replay.
func (c *config) isCutOff(req *http.Request, resp *http.Response) bool {
	if c.keyOf(req) == "" || isStream(resp) || resp.ContentLength > c.readAhead {
		return false
	}
	_, err := peek(resp, c.readAhead)
	return err != nil
}

// isBusy tells a 409 that will pass from one that will not: by its code, or,
// where that is not one we know, by whether it says when to come back.
func isBusy(header http.Header, body []byte) bool {
	for _, code := range errorCodes(body) {
		// A problem's type is a URL that ends in the code.
		switch strings.ToLower(code[strings.LastIndexAny(code, "/#=")+1:]) {
		case "idempotency_conflict", "idempotency_key_reuse", "outcome_unknown":
			return false
		case "idempotency_in_progress", "request_in_progress", "idempotency_key_in_use", "entity_locked":
			return true
		}
	}
	return header.Get("Retry-After") != ""
}

// errorCodes returns what stands where the conventions put an error's code.
func errorCodes(body []byte) []string {
	var flat struct {
		Code, Type, Error string
		Fault             struct{ Errors []struct{ ErrorCode string } }
	}
	var nested struct{ Error struct{ Code string } }
	// A member of another shape stays empty, and the rest are still read.
	_, _ = json.Unmarshal(body, &flat), json.Unmarshal(body, &nested)
	codes := []string{nested.Error.Code, flat.Code, flat.Error, flat.Type}
	for _, fault := range flat.Fault.Errors {
		codes = append(codes, fault.ErrorCode)
	}
	return codes
}

// badRequests are net/http's words for a request that it cannot send. It gives
// these errors no type.
var badRequests = []string{
	"unsupported protocol scheme", "no Host in request URL", "net/http: invalid ", "http: nil Request.", "idna: ",
	// HTTP/1
	"http: ContentLength=", "http: Request.ContentLength=", "http: invalid Host header", "invalid Trailer key",
	"can't write control character",
	// HTTP/2
	"http2: invalid ", "request body larger than specified", "request header list larger than",
	"extended connect not supported", "does not support unencrypted HTTP/2",
}

// isShort reports a body with fewer bytes than the request declares. HTTP/2
// sends it all the same, and then tells only that the server reset the stream.
func isShort(req *http.Request, err error) bool {
	if req.ContentLength <= 0 || req.GetBody == nil || !strings.Contains(err.Error(), "stream error") {
		return false
	}
	body, err := req.GetBody()
	if err != nil {
		return false
	}
	defer body.Close()
	_, err = io.CopyN(io.Discard, body, req.ContentLength)
	return errors.Is(err, io.EOF)
}

// isPermanent knows the errors that waiting cannot mend. Any other is worth a
// retry, which the key makes safe: even a name can be gone only for a restart.
func isPermanent(err error) bool {
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "remote error" {
		// Any other TLS alert refuses our certificate or settings.
		return !slices.Contains([]string{"tls: internal error", "tls: bad record MAC"}, op.Err.Error())
	}
	return is[*tls.CertificateVerificationError](err) || is[tls.RecordHeaderError](err) || is[*net.AddrError](err) ||
		slices.ContainsFunc(badRequests, func(words string) bool { return strings.Contains(err.Error(), words) })
}

func is[E error](err error) bool {
	var target E
	return errors.As(err, &target)
}
