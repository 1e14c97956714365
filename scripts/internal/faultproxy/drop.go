package faultproxy

import "slices"

// Loss is what a client sees in place of a reply.
type Loss string

// The ways to lose a reply.
const (
	Hangup  Loss = "hangup"  // the connection ends
	Silence Loss = "silence" // the connection stays open
)

// Drop is one reply that is to be lost.
type Drop struct {
	proxy *Proxy
	loss  Loss
	match func(statement string) bool
	done  chan struct{}

	// Guarded by proxy.mu:
	taken     bool
	statement string
}

// DropReply loses the reply to the next statement that match accepts and the
// server carries out without an error. It sees statements without parameters,
// which COMMIT and all of the ledger's are. Calls of match never overlap.
func (p *Proxy) DropReply(loss Loss, match func(statement string) bool) *Drop {
	d := &Drop{proxy: p, loss: loss, match: match, done: make(chan struct{})}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.drops = append(p.drops, d)
	return d
}

// Done is closed once the reply is lost.
func (d *Drop) Done() <-chan struct{} { return d.done }

// Stop withdraws the drop. It returns the statement whose reply was lost, if any.
func (d *Drop) Stop() (statement string, lost bool) {
	d.proxy.mu.Lock()
	defer d.proxy.mu.Unlock()
	if d.removeLocked() {
		return "", false
	}
	select {
	case <-d.done:
		return d.statement, true
	default:
		return "", false
	}
}

func (d *Drop) removeLocked() (wasArmed bool) {
	i := slices.Index(d.proxy.drops, d)
	if i >= 0 {
		d.proxy.drops = slices.Delete(d.proxy.drops, i, i+1)
	}
	return i >= 0
}

// offer lets a drop choose the statement that the link is about to send.
func (l *link) offer(statement []byte) {
	l.proxy.mu.Lock()
	defer l.proxy.mu.Unlock()
	for _, d := range l.proxy.drops {
		if l.drop == nil && !l.closed && !l.forgotten && !d.taken && d.match(string(statement)) {
			l.drop, d.taken, d.statement = d, true, string(statement)
		}
	}
}

func (l *link) chosenBy() *Drop {
	l.proxy.mu.Lock()
	defer l.proxy.mu.Unlock()
	return l.drop
}

// finishDrop reports whether the reply is to be lost. After a statement that
// failed, the drop waits for another.
func (l *link) finishDrop(succeeded bool) bool {
	l.proxy.mu.Lock()
	defer l.proxy.mu.Unlock()
	d := l.drop
	if d == nil {
		return false
	}
	l.drop, d.taken = nil, false
	if !succeeded || !d.removeLocked() {
		return false
	}
	close(d.done)
	return true
}
