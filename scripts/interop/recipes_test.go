package interop_test

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"errors"
	"io"
	"net/http"
	"path"
	"strconv"
	"strings"
	"time"

	"connectrpc.com/connect"
	"github.com/go-chi/chi/v5/middleware"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/dynamicpb"

	"github.com/chiidem/idempotency/canonical"
	"github.com/chiidem/idempotency/chiidem"
)

var stripe = []chiidem.Option{
	chiidem.WithMethods("POST"),
	chiidem.WithTenantScope(),
	chiidem.WithReplayHeader("Idempotent-Replayed"),
	chiidem.WithStoredStatuses(func(int) bool { return true }),
	chiidem.WithConflictStatus(http.StatusBadRequest),
	chiidem.WithWait(30 * time.Second),
	chiidem.WithErrorRenderer(renderStripe),
	chiidem.WithOnReplay(func(status int, header http.Header) int {
		if status >= 400 {
			header.Set("Stripe-Should-Retry", "false")
		}
		return status
	}),
}

func stripeRequestID(next http.Handler) http.Handler {
	return middleware.RequestID(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Request-Id", middleware.GetReqID(r.Context()))
		next.ServeHTTP(w, r)
	}))
}

func renderStripe(w http.ResponseWriter, r *http.Request, p chiidem.Problem) {
	w.Header().Set("Stripe-Should-Retry", strconv.FormatBool(p.RetryAfter > 0 && p.Code != "outcome_unknown"))
	switch p.Code {
	case "idempotency_conflict":
		p.Type = "idempotency_error"
	case "idempotency_in_progress":
		p.Type, p.Code = "idempotency_error", "idempotency_key_in_use"
	case "internal_error":
		p.Message = "The request failed on the server, and may have taken effect."
	}
	chiidem.RenderEnvelope(w, r, p)
}

var stripeV2 = []chiidem.Option{
	chiidem.WithMethods("POST", "DELETE"),
	chiidem.WithTTL(30 * 24 * time.Hour),
	chiidem.WithReplayHeader("Idempotent-Replayed"),
	chiidem.WithStoredStatuses(func(status int) bool { return status < 400 }),
	chiidem.WithConflictStatus(http.StatusBadRequest),
	chiidem.WithWait(30 * time.Second),
	chiidem.WithErrorRenderer(func(w http.ResponseWriter, r *http.Request, p chiidem.Problem) {
		if p.Status >= 500 {
			p.RetryAfter = max(p.RetryAfter, time.Second) // so Stripe-Should-Retry is true
		}
		renderStripe(w, r, p)
	}),
}

var forRetryableHTTP = []chiidem.Option{
	chiidem.WithWait(30 * time.Second),
	chiidem.WithErrorRenderer(func(w http.ResponseWriter, r *http.Request, p chiidem.Problem) {
		if p.Code == "idempotency_in_progress" || p.Code == "entity_locked" {
			p.Status = http.StatusTooManyRequests
		}
		chiidem.RenderEnvelope(w, r, p)
	}),
}

var rpc = []chiidem.Option{
	chiidem.WithMethods("POST"),
	chiidem.WithFingerprint(rpcMessage),
	chiidem.WithErrorRenderer(renderRPC),
}

func rpcMessage(r *http.Request, body []byte) ([]byte, error) {
	kind := r.Header.Get("Content-Type") // a replay is in the first call's protocol
	if text, err := messageAsJSON(r.URL.Path, kind, body); err == nil {
		return append([]byte(kind+" message "), text...), nil
	}
	return append([]byte(kind+" bytes "), body...), nil
}

func messageAsJSON(procedure, kind string, body []byte) ([]byte, error) {
	name := path.Base(path.Dir(procedure)) + "." + path.Base(procedure)
	found, _ := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(name))
	method, ok := found.(protoreflect.MethodDescriptor)
	if !ok || method.IsStreamingClient() {
		return nil, errors.New("not one message of a known method")
	}
	if len(body) >= 5 && (strings.HasPrefix(kind, "application/grpc") || strings.HasPrefix(kind, "application/connect")) {
		body = body[5:] // the frame's flags and length
	}
	if unzip, err := gzip.NewReader(bytes.NewReader(body)); err == nil {
		if body, err = io.ReadAll(http.MaxBytesReader(nil, unzip, 32<<20)); err != nil {
			return nil, err
		}
	}
	message, unmarshal := dynamicpb.NewMessage(method.Input()), proto.Unmarshal
	if strings.Contains(kind, "json") {
		unmarshal = protojson.Unmarshal
	}
	if err := unmarshal(body, message); err != nil {
		return nil, err
	}
	text, err := protojson.Marshal(message)
	if err != nil {
		return nil, err
	}
	return canonical.JSON(text)
}

var (
	rpcErrors = connect.NewErrorWriter()
	rpcCodes  = map[string]connect.Code{
		"invalid_parameter":          connect.CodeInvalidArgument,
		"idempotency_key_required":   connect.CodeInvalidArgument,
		"unauthenticated":            connect.CodeUnauthenticated,
		"idempotency_conflict":       connect.CodeAlreadyExists,
		"idempotency_in_progress":    connect.CodeAborted,
		"outcome_unknown":            connect.CodeFailedPrecondition,
		"idempotency_not_replayable": connect.CodeFailedPrecondition,
		"request_too_large":          connect.CodeResourceExhausted,
		"ledger_unavailable":         connect.CodeUnavailable,
	}
)

func renderRPC(w http.ResponseWriter, r *http.Request, p chiidem.Problem) {
	_ = rpcErrors.Write(w, r, connect.NewError(cmp.Or(rpcCodes[p.Code], connect.CodeInternal), errors.New(p.Message)))
}
