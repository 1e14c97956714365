package chiidem

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/google/uuid"
)

// UUIDKey is a rule for [WithKeyValidator]: a key is a UUID with its hyphens,
// and the same key in either letter case.
func UUIDKey(key string) (string, error) {
	const hyphenated = 36
	if len(key) != hyphenated || uuid.Validate(key) != nil {
		return "", errors.New("it must be a UUID such as 8e03978e-40d5-43e8-bc93-6894a57f9324")
	}
	return strings.ToLower(key), nil
}

// readKey returns the request's key, and echoes it as it was sent.
func (c *config) readKey(response, request http.Header) (key string, err error) {
	sent := request[c.header]
	if len(sent) == 0 {
		return "", refuse(codeKeyRequired, "This request needs the %s header. Send a unique value, and the same one on every retry.", c.header)
	}
	for i, value := range sent {
		parsed, err := c.parseKey(value)
		if err == nil && i > 0 && parsed != key {
			err = errors.New("it was sent twice with different values")
		}
		if err != nil {
			return "", refuse(codeInvalidParameter, "The %s header is not valid: %v.", c.header, err)
		}
		key = parsed
	}
	response[c.header] = sent[:1:1]
	return key, nil
}

func (c *config) parseKey(value string) (string, error) {
	key, ok := unquote(strings.Trim(value, " \t"))
	switch {
	case !ok:
		return "", errors.New(`its quotes do not close, or it escapes something other than \" and \\`)
	case key == "":
		return "", errors.New("it is empty")
	case !utf8.ValidString(key) || strings.ContainsFunc(key, unicode.IsControl):
		return "", errors.New("it must be UTF-8 text without control characters")
	case len(key) > c.maxKeyLength && utf8.RuneCountInString(key) > c.maxKeyLength:
		return "", fmt.Errorf("it is longer than %d characters", c.maxKeyLength)
	case c.validateKey != nil:
		return c.validateKey(key)
	}
	return key, nil
}

// unquote reads the IETF draft's spelling, an RFC 8941 string, and leaves a
// bare key as it is.
func unquote(value string) (key string, ok bool) {
	rest, quoted := strings.CutPrefix(value, `"`)
	if !quoted {
		return value, true
	}
	text := make([]byte, 0, len(rest))
	for i := 0; i < len(rest); i++ {
		switch rest[i] {
		case '"':
			return string(text), i == len(rest)-1
		case '\\':
			if i++; i == len(rest) || rest[i] != '"' && rest[i] != '\\' {
				return "", false
			}
		}
		text = append(text, rest[i])
	}
	return "", false
}
