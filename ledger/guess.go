package ledger

import "sync/atomic"

// guess expects the next call to be like the last ones, once enough in a row
// have been alike. It only chooses which statement goes first, so a wrong guess
// costs a round trip and changes no answer.
type guess struct{ inARow atomic.Int32 }

const enoughInARow = 32

func (g *guess) note(wouldHold bool) {
	switch n := g.inARow.Load(); {
	case wouldHold && n < enoughInARow:
		g.inARow.Add(1)
	case !wouldHold && n > 0:
		g.inARow.Store(0)
	}
}

func (g *guess) holds() bool { return g.inARow.Load() >= enoughInARow }
