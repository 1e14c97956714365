package interop_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"testing"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/known/structpb"
)

const (
	unary  = "/shop.v1.Orders/Create"
	stream = "/shop.v1.Orders/Watch"
)

// register does what generated code would. A Struct is a map.
var register = sync.OnceValue(func() error {
	message := new(".google.protobuf.Struct")
	file, err := protodesc.NewFile(&descriptorpb.FileDescriptorProto{
		Name: new("shop.proto"), Package: new("shop.v1"), Syntax: new("proto3"), Dependency: []string{"google/protobuf/struct.proto"},
		Service: []*descriptorpb.ServiceDescriptorProto{{Name: new("Orders"), Method: []*descriptorpb.MethodDescriptorProto{
			{Name: new("Create"), InputType: message, OutputType: message},
			{Name: new("Watch"), InputType: message, OutputType: message, ServerStreaming: new(true)},
		}}},
	}, protoregistry.GlobalFiles)
	if err != nil {
		return err
	}
	return protoregistry.GlobalFiles.RegisterFile(file)
})

func texts(pairs ...string) *structpb.Struct {
	s := &structpb.Struct{Fields: map[string]*structpb.Value{}}
	for i := 0; i < len(pairs); i += 2 {
		s.Fields[pairs[i]] = structpb.NewStringValue(pairs[i+1])
	}
	return s
}

func orders(g *rig) http.Handler {
	work := func(request *structpb.Struct) (*structpb.Struct, error) {
		n, ok := g.run()
		made := texts("id", fmt.Sprint("run ", n))
		switch {
		case !ok:
			return made, connect.NewError(connect.CodeUnavailable, errors.New("out of order"))
		case request.GetFields()["a"].GetStringValue() == "":
			return made, connect.NewError(connect.CodeInvalidArgument, errors.New("a is empty"))
		}
		return made, nil
	}
	mux := http.NewServeMux()
	mux.Handle(unary, connect.NewUnaryHandler(unary, func(_ context.Context, r *connect.Request[structpb.Struct]) (*connect.Response[structpb.Struct], error) {
		made, err := work(r.Msg)
		return connect.NewResponse(made), err
	}))
	mux.Handle(stream, connect.NewServerStreamHandler(stream, func(_ context.Context, r *connect.Request[structpb.Struct], out *connect.ServerStream[structpb.Struct]) error {
		made, err := work(r.Msg)
		return errors.Join(out.Send(made), err)
	}))
	return mux
}

func call(ctx context.Context, client *connect.Client[structpb.Struct, structpb.Struct], procedure, key, a string) string {
	request := connect.NewRequest(texts("a", a, "b", "2", "c", "3"))
	request.Header().Set("Idempotency-Key", key)
	if procedure == unary {
		response, err := client.CallUnary(ctx, request)
		if err != nil {
			return connect.CodeOf(err).String()
		}
		return response.Msg.GetFields()["id"].GetStringValue()
	}
	responses, err := client.CallServerStream(ctx, request)
	if err != nil {
		return connect.CodeOf(err).String()
	}
	defer responses.Close()
	id := ""
	for responses.Receive() {
		id += responses.Msg().GetFields()["id"].GetStringValue()
	}
	if err := responses.Err(); err != nil {
		return connect.CodeOf(err).String()
	}
	return id
}

func TestConnectGo(t *testing.T) {
	if err := register(); err != nil {
		t.Fatal(err)
	}
	for protocol, options := range map[string][]connect.ClientOption{
		"Connect": nil, "Connect, JSON": {connect.WithProtoJSON()}, "Connect, gzip": {connect.WithSendGzip()},
		"gRPC": {connect.WithGRPC()}, "gRPC, gzip": {connect.WithGRPC(), connect.WithSendGzip()}, "gRPC-Web": {connect.WithGRPCWeb()},
	} {
		for kind, procedure := range map[string]string{"unary": unary, "a stream": stream} {
			t.Run(protocol+", "+kind, func(t *testing.T) {
				t.Parallel()
				g := newRig(t, rpc, orders)
				client := connect.NewClient[structpb.Struct, structpb.Struct](g.Client(), g.URL+procedure, options...)
				send := func(key, a string) string { return call(t.Context(), client, procedure, key, a) }

				g.drop.Store(true)
				want(t, "a dropped response", send("dropped", "1"), "internal")
				for range 20 {
					want(t, "the same message in other bytes", send("dropped", "1"), "run 1")
				}
				finish := g.inFlight(func() string { return send("k", "1") })
				want(t, "a duplicate in flight", send("k", "1"), "aborted")
				want(t, "the first", finish(), "run 2")
				want(t, "changed parameters", send("k", "9"), "already_exists")
				want(t, "a bad key", send(`"`, "1"), "invalid_argument")

				g.fail.Store(true)
				want(t, "a failure", send("broken", "1"), "unavailable")
				want(t, "runs again", send("broken", "1"), "run 4")
				want(t, "a refusal", send("refused", ""), "invalid_argument")
				want(t, "is replayed", send("refused", ""), "invalid_argument")
				want(t, "runs", g.runs.Load(), 5)
			})
		}
	}
}
