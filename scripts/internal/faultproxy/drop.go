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
	// atCommit spares the replies inside a transaction.
	atCommit bool

	// Guarded by proxy.mu:
	taken     bool
	statement string
}

// DropReply loses the reply to the next statement that match accepts and the
// server carries out without an error. match sees the text of a statement each
// time that it is executed, however and whenever it was prepared. Calls of match
// never overlap.
func (p *Proxy) DropReply(loss Loss, match func(statement string) bool) *Drop {
	return p.arm(&Drop{loss: loss, match: match})
}

// DropCommit is like DropReply, but loses the reply that ends the statement's
// transaction: its own if it commits by itself, and otherwise that to the COMMIT
// or ROLLBACK.
func (p *Proxy) DropCommit(loss Loss, match func(statement string) bool) *Drop {
	return p.arm(&Drop{loss: loss, match: match, atCommit: true})
}

func (p *Proxy) arm(d *Drop) *Drop {
	d.proxy, d.done = p, make(chan struct{})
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
func (l *link) offer(statement string, exchange int) {
	l.proxy.mu.Lock()
	defer l.proxy.mu.Unlock()
	for _, d := range l.proxy.drops {
		if l.drop == nil && !l.closed && !l.forgotten && !d.taken && d.match(statement) {
			l.drop, l.dropFrom, d.taken, d.statement = d, exchange, true, statement
		}
	}
}

// chosenBy returns the drop that may lose the reply of this exchange.
func (l *link) chosenBy(exchange int) *Drop {
	l.proxy.mu.Lock()
	defer l.proxy.mu.Unlock()
	if exchange < l.dropFrom {
		return nil
	}
	return l.drop
}

// finishDrop reports whether the reply is to be lost. After a statement that
// failed, the drop waits for another.
func (l *link) finishDrop(succeeded, inTransaction bool) bool {
	l.proxy.mu.Lock()
	defer l.proxy.mu.Unlock()
	d := l.drop
	if d == nil || d.atCommit && succeeded && inTransaction {
		return false
	}
	l.drop, d.taken = nil, false
	if !succeeded || !d.removeLocked() {
		return false
	}
	close(d.done)
	return true
}
