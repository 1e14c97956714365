package chiidem

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"io"
	"net/http"
	"strconv"
	"strings"
)

// rpcCodes are gRPC's codes by number, each with Connect's name and status for it.
var rpcCodes = []struct {
	name   string
	status int
}{
	{"ok", 200}, {"canceled", 499}, {"unknown", 500}, {"invalid_argument", 400}, {"deadline_exceeded", 504},
	{"not_found", 404}, {"already_exists", 409}, {"permission_denied", 403}, {"resource_exhausted", 429},
	{"failed_precondition", 400}, {"aborted", 409}, {"out_of_range", 400}, {"unimplemented", 501},
	{"internal", 500}, {"unavailable", 503}, {"data_loss", 500}, {"unauthenticated", 401},
}

// meaning is the status that a response is judged by. gRPC, gRPC-Web and
// Connect's streams answer every failure with 200, and name it at the end.
func (rec *recorder) meaning() int {
	kind := strings.ToLower(rec.sent.Get("Content-Type"))
	var code string
	switch {
	case rec.status != http.StatusOK:
	case strings.HasPrefix(kind, "application/grpc"):
		code = cmp.Or(rec.header.Get(http.TrailerPrefix+"Grpc-Status"), rec.header.Get("Grpc-Status"))
		if code == "" && strings.HasPrefix(kind, "application/grpc-web") {
			code = rec.webCode(strings.HasPrefix(kind, "application/grpc-web-text"))
		}
	case strings.HasPrefix(kind, "application/connect+"):
		var end struct{ Error *struct{ Code string } }
		if json.Unmarshal(lastFrame(rec.body, connectEnd, rec.sent.Get("Connect-Content-Encoding")), &end) == nil && end.Error != nil {
			code = cmp.Or(end.Error.Code, "unknown")
		}
	}
	if code == "" {
		return rec.status
	}
	for number, known := range rpcCodes {
		if code == known.name || code == strconv.Itoa(number) {
			return known.status
		}
	}
	return http.StatusInternalServerError
}

// webCode reads the trailers that gRPC-Web puts in the body.
func (rec *recorder) webCode(inBase64 bool) string {
	body := rec.body
	if inBase64 {
		body = nil
		for i := 4; i <= len(rec.body); i += 4 { // each frame may be padded on its own
			body, _ = base64.StdEncoding.AppendDecode(body, rec.body[i-4:i])
		}
	}
	for line := range strings.Lines(string(lastFrame(body, webTrailers, rec.sent.Get("Grpc-Encoding")))) {
		if name, value, _ := strings.Cut(line, ":"); strings.EqualFold(name, "Grpc-Status") {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

// A frame is a byte of these flags, four bytes of length, and its content.
const (
	frameHead   = 5
	compressed  = 0x01
	connectEnd  = 0x02
	webTrailers = 0x80
)

// lastFrame returns the content of the frame that flag marks as the end, or nil.
func lastFrame(body []byte, flag byte, encoding string) []byte {
	for len(body) >= frameHead {
		flags, size := body[0], binary.BigEndian.Uint32(body[1:])
		if body = body[frameHead:]; uint64(size) > uint64(len(body)) {
			break
		}
		if flags&flag == 0 {
			body = body[size:]
			continue
		}
		if flags&compressed == 0 {
			return body[:size]
		}
		var content bytes.Buffer
		if plain := decompress(encoding, body[:size]); plain != nil {
			_, _ = io.CopyN(&content, plain, 1<<20) // what could not be read names no code
		}
		return content.Bytes()
	}
	return nil
}
