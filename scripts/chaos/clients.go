package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

const (
	maxBackoff = 200 * time.Millisecond
	// Neighbours start together, so every entity is fought over.
	opsPerEntity = 2
	tenants      = 5
)

// clients make up operations and retry each until it is acknowledged.
type clients struct {
	config  config
	cluster *cluster

	mu         sync.Mutex
	operations []*operation
	done       int
	wrappingUp bool
}

func newClients(c config, cl *cluster) *clients { return &clients{config: c, cluster: cl} }

func (c *clients) finished() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.done
}

// wrapUp lets the operations that have begun finish, and begins no more.
func (c *clients) wrapUp() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.wrappingUp = true
}

func (c *clients) work(ctx context.Context) {
	for ctx.Err() == nil {
		op, earlier, dice := c.next()
		if op == nil {
			return
		}
		var copies sync.WaitGroup
		if dice.IntN(10) == 0 { // a double click
			copies.Go(func() { c.insist(ctx, op, op.Key, testapp.Twist{}) })
		}
		if op.Mode.IsAction() && dice.IntN(6) == 0 { // the same action, from another request
			copies.Go(func() { c.insist(ctx, op, op.Key+" again", testapp.Twist{}) })
		}
		c.insist(ctx, op, op.Key, firstTwist(dice))
		copies.Wait()
		if dice.IntN(6) == 0 { // a retry that comes faults later
			c.insist(ctx, earlier, earlier.Key, testapp.Twist{})
		}
		c.mu.Lock()
		c.done++
		c.mu.Unlock()
	}
}

// askAgain retries every operation once more, after all faults, so that a
// response that was lost or replaced cannot go unseen.
func (c *clients) askAgain(ctx context.Context) {
	var workers sync.WaitGroup
	for share := range slices.Chunk(c.operations, 1+len(c.operations)/c.config.clients) {
		workers.Go(func() {
			for i := 0; i < len(share) && ctx.Err() == nil; i++ {
				c.insist(ctx, share[i], share[i].Key, testapp.Twist{})
			}
		})
	}
	workers.Wait()
}

// next returns a new operation, one that began before, and the dice for both.
// They depend only on the seed and the operation's number.
func (c *clients) next() (op, earlier *operation, dice *rand.Rand) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.wrappingUp {
		return nil, nil, nil
	}
	n := len(c.operations)
	dice = rand.New(rand.NewPCG(c.config.seed, uint64(n)))
	// All tenants use the same keys and entities, and must not get in each other's way.
	group := n / opsPerEntity
	op = &operation{Op: testapp.Op{
		Mode:   c.config.modes[dice.IntN(len(c.config.modes))],
		Tenant: fmt.Sprint("tenant", group%tenants),
		Key:    fmt.Sprintf("op%d.%d", group/tenants, n%opsPerEntity),
	}}
	if op.Mode.IsAction() {
		op.Entity = fmt.Sprint("entity", group/tenants)
	}
	c.operations = append(c.operations, op)
	return op, c.operations[n-dice.IntN(min(n+1, 5000))], dice
}

func firstTwist(dice *rand.Rand) (twist testapp.Twist) {
	failures := []testapp.Failure{testapp.Declined, testapp.Unsent, testapp.Unheard}
	if i := dice.IntN(100); i < len(failures) {
		twist.Fail = failures[i]
	}
	switch n := dice.IntN(500); {
	case n == 0: // lives on renewals, and outlasts its client
		twist.Work = 3 * lease / 2
	case n < 100:
		twist.Work = time.Duration(n) * 200 * time.Microsecond
	}
	return twist
}

// insist sends op under key until the answer is final. Only the first attempt is twisted.
func (c *clients) insist(ctx context.Context, op *operation, key string, twist testapp.Twist) {
	for backoff := 10 * time.Millisecond; ; backoff = min(2*backoff, maxBackoff) {
		a := c.attempt(ctx, op, key, twist)
		final := !a.InvitesRetry() || !pause(ctx, backoff/2+rand.N(backoff/2))
		if !final {
			a.Body = "" // would only take up memory
		}
		c.mu.Lock()
		op.answers = append(op.answers, answer{Answer: a, key: key, final: final})
		c.mu.Unlock()
		if final {
			return
		}
		twist = testapp.Twist{}
	}
}

// attempt goes to the server with the least to do, as through a load balancer.
func (c *clients) attempt(ctx context.Context, op *operation, key string, twist testapp.Twist) testapp.Answer {
	var chosen *server
	var url string
	for _, i := range rand.Perm(len(c.cluster.servers)) {
		s := c.cluster.servers[i]
		if process := s.process.Load(); process != nil && (chosen == nil || s.load.Load() < chosen.load.Load()) {
			chosen, url = s, process.URL
		}
	}
	if chosen == nil {
		return testapp.Answer{Code: testapp.NoAnswer}
	}
	chosen.load.Add(1)
	defer chosen.load.Add(-1)
	ctx, cancel := context.WithTimeout(ctx, clientTimeout)
	defer cancel()
	return c.cluster.client.Send(ctx, url, key, op.Op, twist)
}
