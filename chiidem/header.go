package chiidem

import (
	"encoding/binary"
	"errors"
	"net/http"
	"slices"
	"strings"
)

// field is a change that the handler made to the headers it was given.
type field struct {
	name string
	// added says that values follow those of the layers outside. Otherwise they
	// replace them, and none at all is a deletion.
	added  bool
	values []string
}

type storedHeader []field

// neverStored are credentials, challenges and what concerns one connection.
var neverStored = []string{
	"Set-Cookie", "Set-Cookie2", "Cookie", "Authorization", "Www-Authenticate", "Authentication-Info",
	"Proxy-Authorization", "Proxy-Authenticate", "Proxy-Authentication-Info",
	"Connection", "Proxy-Connection", "Keep-Alive", "Te", "Transfer-Encoding", "Upgrade",
}

// storedHeader keeps only what was set inside the middleware, so that the
// layers outside add their own to a replay, fresh.
func (c *config) storedHeader(rec *recorder) (h storedHeader) {
	add := func(name string, values []string) {
		bare := http.CanonicalHeaderKey(strings.TrimPrefix(name, http.TrailerPrefix))
		if bare == c.header || slices.Contains(neverStored, bare) || listed(rec.sent["Connection"], bare) {
			return
		}
		outer, had := rec.outer[name]
		switch {
		case had && slices.Equal(outer, values):
		case (len(outer) > 0 || name == "Vary") && len(values) > len(outer) && slices.Equal(outer, values[:len(outer)]):
			h = append(h, field{name, true, values[len(outer):]})
		default:
			h = append(h, field{name, false, values})
		}
	}
	for name, values := range rec.sent {
		if !strings.HasPrefix(name, http.TrailerPrefix) {
			add(name, values)
		}
	}
	for name := range rec.outer {
		if _, kept := rec.sent[name]; !kept {
			add(name, nil)
		}
	}
	for name, values := range rec.trailers() {
		add(name, values)
	}
	return h
}

func (h storedHeader) applyTo(header http.Header) {
	for _, f := range h {
		if f.added {
			header[f.name] = append(slices.Clip(header[f.name]), f.values...)
		} else {
			header[f.name] = f.values
		}
	}
}

// listed reports whether name is in a header that is a list of names.
func listed(list []string, name string) bool {
	for _, line := range list {
		for item := range strings.SplitSeq(line, ",") {
			if strings.EqualFold(strings.TrimSpace(item), name) {
				return true
			}
		}
	}
	return false
}

// encode writes each field as a number, twice its count of values plus one if
// they are added, then its name and values, each after its length. All numbers
// are uvarints. Stored responses are in this form, so it never changes.
func (h storedHeader) encode() []byte {
	out := make([]byte, 0, 128)
	text := func(s string) { out = append(binary.AppendUvarint(out, uint64(len(s))), s...) }
	for _, f := range h {
		head := 2 * uint64(len(f.values))
		if f.added {
			head++
		}
		out = binary.AppendUvarint(out, head)
		text(f.name)
		for _, value := range f.values {
			text(value)
		}
	}
	return out
}

var errDamagedHeader = errors.New("the stored headers are damaged")

func decodeHeader(data []byte) (h storedHeader, err error) {
	all := string(data) // one copy for all the texts
	// number reads a uvarint that is at most scale times the bytes after it.
	number := func(scale int) int {
		n, size := binary.Uvarint(data)
		if size <= 0 || n > uint64(scale*(len(data)-size)) {
			err = errDamagedHeader
			return 0
		}
		data = data[size:]
		return int(n)
	}
	text := func() string {
		n := number(1)
		start := len(all) - len(data)
		data = data[n:]
		return all[start : start+n]
	}
	for len(data) > 0 && err == nil {
		head := number(2)
		f := field{name: text(), added: head%2 == 1}
		for i := 0; i < head/2 && err == nil; i++ {
			f.values = append(f.values, text())
		}
		h = append(h, f)
	}
	if err != nil {
		return nil, err
	}
	return h, nil
}
