package chiidem

import (
	"net/http"
	"strings"
)

// trailers returns the response's trailers, each named with its prefix.
func (rec *recorder) trailers() (trailers http.Header) {
	for name, values := range rec.header {
		if !strings.HasPrefix(name, http.TrailerPrefix) {
			if !listed(rec.sent["Trailer"], name) {
				continue
			}
			name = http.TrailerPrefix + name
		}
		if trailers == nil {
			trailers = http.Header{}
		}
		trailers[name] = values
	}
	return trailers
}

// writeStatus sends a replay's headers, and then forgets those that are declared as
// trailers, or net/http would send their early values after the final ones.
func writeStatus(w http.ResponseWriter, status int) {
	w.WriteHeader(status)
	header := w.Header()
	if declared := header["Trailer"]; len(declared) > 0 {
		for name := range header {
			if listed(declared, name) {
				delete(header, name)
			}
		}
	}
}
