package shop

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/chiidem/idempotency/chiidem"
	"github.com/chiidem/idempotency/ledger"
)

// answer lets a handler return its error, and gives that the middleware's form.
func answer(handle func(http.ResponseWriter, *http.Request) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if err := handle(w, r); err != nil {
			chiidem.WriteError(w, r, err)
		}
	}
}

// invalid is an error that is answered with 400 and its own words.
func invalid(why string) error { return fmt.Errorf("%w: %s", ledger.ErrInvalid, why) }

// isName reports whether s is 1 to 100 characters, none of them a control.
func isName(s string) bool {
	return s != "" && utf8.RuneCountInString(s) <= 100 && !strings.ContainsFunc(s, unicode.IsControl)
}

func readJSON[T any](r *http.Request) (body T, err error) {
	text, err := io.ReadAll(r.Body)
	if err == nil {
		err = json.Unmarshal(text, &body)
	}
	if err != nil {
		return body, invalid("the body must be JSON as in openapi.json: " + err.Error())
	}
	return body, nil
}

func writeJSON[T any](w http.ResponseWriter, status int, body T) error {
	text, err := json.Marshal(body)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(append(text, '\n')) // a client that has left can retry
	return nil
}
