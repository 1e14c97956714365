package main

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"unicode/utf16"
	"unicode/utf8"
)

// maxResultFile leaves room for the ledger's largest result, indented and in UTF-16.
const maxResultFile = 16 << 20

// result returns the JSON that --result or --result-file gives, if any.
func (j *job) result() (json.RawMessage, error) {
	switch inline, file := j.flags.has("result"), j.flags.has("result-file"); {
	case !inline && !file:
		return nil, nil
	case inline && file:
		return nil, usagef("give --result or --result-file, not both")
	case !j.flags.has("applied"):
		return nil, usagef("a result needs --applied")
	case inline:
		return parseResult([]byte(j.flags["result"]))
	}
	source := j.stdin
	if name := j.flags["result-file"]; name != "-" {
		file, err := os.Open(name)
		if err != nil {
			return nil, err
		}
		defer file.Close()
		source = file
	}
	text, err := io.ReadAll(io.LimitReader(source, maxResultFile+1))
	if err != nil {
		return nil, fmt.Errorf("read the result: %w", err)
	}
	if len(text) > maxResultFile {
		return nil, usagef("the result's file is larger than %s", size(maxResultFile))
	}
	return parseResult(text)
}

// parseResult changes nothing but white space and the encoding: a result is
// kept for good, so what is doubtful is refused, not guessed.
func parseResult(text []byte) (json.RawMessage, error) {
	text, ok := toUTF8(text)
	if !ok {
		return nil, usagef("the result is neither UTF-8 nor UTF-16 with a byte-order mark: save it as UTF-8")
	}
	if len(bytes.TrimSpace(text)) == 0 {
		return nil, usagef("the result is empty")
	}
	// Compact's own error has no offset.
	if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(text, new(json.RawMessage))); ok {
		line := 1 + bytes.Count(text[:max(syntax.Offset-1, 0)], []byte("\n"))
		return nil, usagef("the result is not JSON: line %d: %v", line, syntax)
	}
	var compact bytes.Buffer
	err := json.Compact(&compact, text)
	return compact.Bytes(), err
}

// toUTF8 follows a byte-order mark, such as Windows tools write, and drops it.
func toUTF8(text []byte) (decoded []byte, ok bool) {
	var order binary.ByteOrder
	switch {
	case bytes.HasPrefix(text, []byte{0xff, 0xfe}):
		order = binary.LittleEndian
	case bytes.HasPrefix(text, []byte{0xfe, 0xff}):
		order = binary.BigEndian
	default:
		return bytes.TrimPrefix(text, []byte("\ufeff")), utf8.Valid(text) && !slices.Contains(text, 0)
	}
	units := make([]uint16, len(text)/2-1)
	for i := range units {
		units[i] = order.Uint16(text[2+2*i:])
	}
	runes := utf16.Decode(units)
	return []byte(string(runes)), len(text)%2 == 0 && slices.Equal(utf16.Encode(runes), units) && !slices.Contains(units, 0)
}
