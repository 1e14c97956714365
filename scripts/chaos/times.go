package main

import (
	"sync"
	"time"
)

// The times are short, so that a fault of a second or two outlasts them.
var (
	lease         = 600 * time.Millisecond
	ledgerTimeout = 500 * time.Millisecond
	// clientTimeout is shorter than a freeze, so that a retry meets a stale owner.
	clientTimeout = 700 * time.Millisecond
)

// slowDown is for Citus, where a new connection's first statement alone can
// outlast these times. Every connection would be given up before it is of use.
var slowDown = sync.OnceFunc(func() {
	const factor = 8
	lease, ledgerTimeout, clientTimeout = factor*lease, factor*ledgerTimeout, factor*clientTimeout
})
