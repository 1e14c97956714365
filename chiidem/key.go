package chiidem

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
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

// readKey returns the request's key, and echoes it as it was sent. Only the
// function of [WithKeyFunc] can say that there is none.
func (c *config) readKey(response http.Header, r *http.Request) (key string, err error) {
	if c.keyFunc != nil {
		if key, err = c.askForKey(r); key != "" {
			response[c.header] = []string{key}
		}
		return key, err
	}
	sent := r.Header[c.header]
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

func (c *config) askForKey(r *http.Request) (string, error) {
	body, err := holdBody(r, c.maxRequestBody)
	if err != nil {
		return "", err
	}
	var taken error
	if len(body) == 0 {
		body, taken = bodyTaken(r)
	}
	key, err := c.keyFunc(r, body)
	switch {
	case taken != nil && (key == "" || err != nil): // it may have been in the body
		return "", taken
	case err == nil && key == "" && c.keyRequired:
		return "", refuse(codeKeyRequired, "This request needs an idempotency key. Send a unique one, and the same one on every retry.")
	case err == nil && key != "":
		key, err = c.checkKey(key)
	}
	if err != nil {
		return "", refuse(codeInvalidParameter, "The idempotency key is not valid: %v.", err)
	}
	return key, nil
}

func (c *config) parseKey(value string) (string, error) {
	key, ok := repeated(value)
	if !ok {
		key, ok = unquote(value)
	}
	if !ok {
		return "", errors.New(`its quotes do not close at its end, or it escapes something other than \" and \\`)
	}
	return c.checkKey(key)
}

func (c *config) checkKey(key string) (_ string, err error) {
	switch {
	case !utf8.ValidString(key) || strings.ContainsFunc(key, unicode.IsControl):
		return "", errors.New("it must be UTF-8 text without control characters")
	case len(key) > c.maxKeyLength && utf8.RuneCountInString(key) > c.maxKeyLength:
		return "", fmt.Errorf("it is longer than %d characters", c.maxKeyLength)
	case key != "" && c.validateKey != nil:
		key, err = c.validateKey(key)
	}
	if err == nil && key == "" {
		err = errors.New("it is empty")
	}
	return key, err
}

// repeated finds the key in lines that all spell it, and that a proxy has joined
// with commas. The key may have commas of its own.
func repeated(value string) (key string, ok bool) {
	if !strings.Contains(value, ",") {
		return "", false
	}
	parts := strings.Split(value, ",")
	for size := 1; size <= len(parts)/2 && !ok; size++ {
		ok = len(parts)%size == 0
		for i := 0; ok && i < len(parts); i += size {
			line, valid := unquote(strings.Join(parts[i:i+size], ","))
			key, ok = line, valid && line != "" && (i == 0 || line == key)
		}
	}
	return key, ok
}

// keyParameters are RFC 8941's, such as ;v=1. None has a meaning for a key.
var keyParameters = regexp.MustCompile(`^(; *[a-z*][a-z0-9_.*-]*(=("([^"\\]|\\["\\])*"|[^\s",;]+))?)+$`)

// unquote reads the IETF draft's spelling, an RFC 8941 string, and leaves a
// bare key as it is.
func unquote(value string) (key string, ok bool) {
	value = strings.Trim(value, " \t")
	rest, quoted := strings.CutPrefix(value, `"`)
	if !quoted {
		return value, true
	}
	text := make([]byte, 0, len(rest))
	for i := 0; i < len(rest); i++ {
		switch rest[i] {
		case '"':
			return string(text), i == len(rest)-1 || keyParameters.MatchString(rest[i+1:])
		case '\\':
			if i++; i == len(rest) || rest[i] != '"' && rest[i] != '\\' {
				return "", false
			}
		}
		text = append(text, rest[i])
	}
	return "", false
}
