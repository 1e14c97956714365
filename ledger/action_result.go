package ledger

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"unicode/utf8"
)

// maxResult is small because every duplicate carries the result again.
const maxResult = 1 << 20

var errBrokenText = errors.New("the result cannot be kept exactly: it holds text that is not valid UTF-8")

// encodeResult returns an effect's result as JSON. With errBrokenText it also
// returns as much as could be kept.
func encodeResult(value any) (result json.RawMessage, err error) {
	if value == nil {
		return nil, nil
	}
	var buf bytes.Buffer
	encoder := json.NewEncoder(&buf)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return nil, fmt.Errorf("the result cannot be kept: %w", err)
	}
	result = bytes.TrimSpace(buf.Bytes())
	switch {
	case len(result) > maxResult:
		return nil, fmt.Errorf("the result cannot be kept: it has %d bytes and the limit is %d", len(result), maxResult)
	case !utf8.Valid(result):
		return bytes.ToValidUTF8(result, []byte("\uFFFD")), errBrokenText
	case bytes.Contains(result, []byte(`\ufffd`)) && hasBrokenText(reflect.ValueOf(value), 0):
		return result, errBrokenText // which encoding/json replaces in silence
	}
	return result, nil
}

func hasBrokenText(v reflect.Value, depth int) bool {
	const maxDepth = 64
	if depth++; depth > maxDepth || !v.IsValid() || v.Type().Implements(reflect.TypeFor[json.Marshaler]()) {
		return false
	}
	switch v.Kind() { // the others hold no text
	case reflect.String:
		return !utf8.ValidString(v.String())
	case reflect.Pointer, reflect.Interface:
		return hasBrokenText(v.Elem(), depth)
	case reflect.Slice, reflect.Array, reflect.Map:
		for key, element := range v.Seq2() {
			if hasBrokenText(key, depth) || hasBrokenText(element, depth) {
				return true
			}
		}
	case reflect.Struct:
		for field, value := range v.Fields() {
			if (field.IsExported() || field.Anonymous) && field.Tag.Get("json") != "-" && hasBrokenText(value, depth) {
				return true
			}
		}
	}
	return false
}
