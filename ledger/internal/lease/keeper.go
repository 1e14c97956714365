// Package lease keeps what one process holds in the database: it renews leases,
// tells their owners of a loss, and repeats the writes that wait for the
// database. It is given functions to call, and knows no statement.
package lease

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"
)

// Keeper keeps leases of one length, and deferred writes, until it is closed.
type Keeper struct {
	length time.Duration

	mu      sync.Mutex
	leases  map[uuid.UUID]*Lease // by owner token
	closing context.Context
	close   context.CancelFunc
	writes  sync.WaitGroup
	lost    atomic.Int64
}

// NewKeeper returns a keeper of leases that last for length.
func NewKeeper(length time.Duration) *Keeper {
	k := &Keeper{length: length, leases: map[uuid.UUID]*Lease{}}
	k.closing, k.close = context.WithCancel(context.Background())
	return k
}

// Find returns the lease of owner, or nil if this process does not keep it.
func (k *Keeper) Find(owner uuid.UUID) *Lease {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.leases[owner]
}

// Keeps reports whether this process keeps a lease on subject.
func (k *Keeper) Keeps(subject string) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, l := range k.leases {
		if l.Subject == subject {
			return true
		}
	}
	return false
}

const (
	firstPause = 50 * time.Millisecond
	// MaxPause is the longest that a renewal or a write waits to be tried again.
	MaxPause = time.Second
)

// Retry repeats write in the background until it is done, patience runs out or
// the keeper closes, which gives it one more try. Then it calls ended.
func (k *Keeper) Retry(patience time.Duration, write func(last bool) (done bool), ended func(done bool)) {
	k.mu.Lock()
	if k.closing.Err() != nil {
		k.mu.Unlock()
		ended(false)
		return
	}
	defer k.mu.Unlock()
	giveUp, longest := time.Now().Add(patience), max(min(k.length/10, MaxPause), firstPause)
	k.writes.Go(func() {
		done := false
		for pause, last := firstPause, false; !done && !last; pause = min(2*pause, longest) {
			select {
			case <-time.After(pause):
			case <-k.closing.Done():
			}
			last = k.closing.Err() != nil || time.Now().After(giveUp)
			done = write(last)
		}
		if !done && k.closing.Err() != nil {
			k.lost.Add(1)
		}
		ended(done)
	})
}

// Close ends all renewals, and returns how many writes it leaves undone.
func (k *Keeper) Close() (lost int) {
	k.mu.Lock()
	k.close()
	k.mu.Unlock()
	k.writes.Wait()
	return int(k.lost.Load())
}
