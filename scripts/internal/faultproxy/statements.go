package faultproxy

import (
	"bytes"
	"encoding/binary"
	"regexp"
	"strings"
)

// The types of the messages that matter here. The first five are a client's.
const (
	simpleQuery = 'Q'
	parse       = 'P'
	bind        = 'B'
	execute     = 'E'
	synchronize = 'S'

	errorResponse = 'E'
	readyForQuery = 'Z'
)

// isCancelRequest tells by the code that a first message has after its length.
func isCancelRequest(first []byte) bool {
	return len(first) >= 8 && binary.BigEndian.Uint32(first[4:]) == 1234<<16|5678
}

// session follows a client's messages, to know the text behind each name.
type session struct{ prepared, portals map[string]string }

func newSession() session { return session{map[string]string{}, map[string]string{}} }

// executes returns the text of the statement that a message runs, if it runs one.
func (s session) executes(message []byte) (statement string, ok bool) {
	first, rest, _ := bytes.Cut(message[5:], []byte{0})
	second, _, _ := bytes.Cut(rest, []byte{0})
	switch message[0] {
	case simpleQuery:
		return string(first), true
	case parse:
		s.prepared[string(first)] = string(second)
	case bind:
		s.portals[string(first)] = s.prepared[string(second)]
	case execute:
		return s.portals[string(first)], true
	}
	return "", false
}

var endsInCommit = regexp.MustCompile(`(?i)(^|;|\*/)\s*commit[\s;]*$`)

// IsCommit matches a COMMIT as any driver spells it, alone or at the end of a script.
func IsCommit(statement string) bool { return endsInCommit.MatchString(statement) }

// Named matches the ledger's statement of that name, by the comment that starts it.
func Named(name string) func(statement string) bool {
	comment := "/* chiidem:" + name + " */"
	return func(statement string) bool { return strings.Contains(statement, comment) }
}
