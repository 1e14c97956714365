package chiidem_test

import (
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"net/http"
	"testing"

	"github.com/chiidem/idempotency/chiidem"
)

func frame(flags byte, content string) string {
	return string(binary.BigEndian.AppendUint32([]byte{flags}, uint32(len(content)))) + content
}

func TestFailureInsideA200IsJudgedByItsCode(t *testing.T) {
	w := newWorld(t)
	message, text := frame(0, "grpc-status: 14"), func(s string) string { return base64.StdEncoding.EncodeToString([]byte(s)) }
	for _, c := range []struct {
		number, name      string
		committed, stored bool
	}{
		{"0", "", true, true}, {"3", "invalid_argument", false, true}, {"14", "unavailable", false, false},
		{"1", "canceled", false, false}, {"8", "resource_exhausted", false, false}, {"99", "new", false, false},
	} {
		trailers, end := "a: b\r\ngrpc-status: "+c.number+"\r\n", `{"error":{"code":"`+c.name+`"}}`
		if c.name == "" {
			end = "{}"
		}
		for form, f := range map[string]struct{ kind, body, header, trailer string }{
			"gRPC":                 {kind: "grpc+proto", body: message, trailer: http.TrailerPrefix + "Grpc-Status"},
			"gRPC, declared":       {kind: "grpc", trailer: "Grpc-Status"},
			"gRPC-Web, no body":    {kind: "grpc-web", header: "Grpc-Status"},
			"gRPC-Web":             {kind: "grpc-web+json", body: message + frame(0x80, trailers)},
			"gRPC-Web, compressed": {kind: "grpc-web", body: frame(0x81, gzipped(trailers))},
			"gRPC-Web, text":       {kind: "grpc-web-text", body: text(message) + text(frame(0x80, trailers))},
			"Connect stream":       {kind: "connect+proto", body: message + frame(2, end)},
			"Connect, compressed":  {kind: "connect+json", body: frame(3, gzipped(end))},
		} {
			h := func(rw http.ResponseWriter, _ *http.Request) {
				header := rw.Header()
				header["Content-Type"], header["Trailer"] = []string{"application/" + f.kind}, []string{"Grpc-Status"}
				header["Grpc-Encoding"], header["Connect-Content-Encoding"] = []string{"gzip"}, []string{"gzip"}
				if f.header != "" {
					header.Set(f.header, c.number)
				}
				fmt.Fprint(rw, f.body)
				if flush(rw); f.trailer != "" {
					header.Set(f.trailer, c.number)
				}
			}
			w.run(form+" "+c.number, func(w *world) {
				w.orders(w.first(h)).wantFirst(200, f.body, c.stored)
			})
			w.run(form+" "+c.number+", in a transaction", func(w *world) {
				w.orders(w.first(w.writing(h)), chiidem.WithTransaction()).wantFirst(200, f.body, c.stored)
				w.wantCommitted(c.committed)
			})
		}
	}
	w.run("a frame that is cut short names no code", func(w *world) {
		body := frame(0x80, "grpc-status: 14")[:9]
		w.orders(w.first(func(rw http.ResponseWriter, _ *http.Request) {
			rw.Header().Set("Content-Type", "application/grpc-web")
			fmt.Fprint(rw, body)
		})).wantFirst(200, body, true)
	})
}
