package ledger

import "sync/atomic"

// streak counts the calls in a row that found the same thing, in order to guess
// what the next will find. It only chooses which statement goes first, so a
// wrong guess costs a round trip and changes no answer.
type streak struct{ length atomic.Int32 }

const longStreak = 32

func (s *streak) note(goesOn bool) {
	switch length := s.length.Load(); {
	case goesOn && length < longStreak:
		s.length.Add(1)
	case !goesOn && length > 0:
		s.length.Store(0)
	}
}

func (s *streak) isLong() bool { return s.length.Load() >= longStreak }
