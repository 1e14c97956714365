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
		if op.Mode == testapp.Planned {
			c.sendOnce(ctx, op, dice)
		}
		var copies sync.WaitGroup
		if dice.IntN(10) == 0 { // a double click
			copies.Go(func() { c.insist(ctx, op, op.Key) })
		}
		if op.Mode.IsAction() && dice.IntN(6) == 0 { // the same action, from another request
			copies.Go(func() { c.insist(ctx, op, op.Key+" again") })
		}
		c.insist(ctx, op, op.Key, c.twists(op, dice)...)
		copies.Wait()
		if dice.IntN(6) == 0 { // a retry that comes faults later
			c.insist(ctx, earlier, earlier.Key)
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
				c.insist(ctx, share[i], share[i].Key)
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
		Tenant: tenantName(group % tenants),
		Key:    fmt.Sprintf("op%d.%d", group/tenants, n%opsPerEntity),
	}}
	if op.Mode.IsAction() {
		op.Entity = fmt.Sprint("entity", group/tenants)
		if c.config.nesting && dice.IntN(5) == 0 {
			op.Inner = pick(dice, testapp.Apply, testapp.Reconcile, testapp.Repeat, testapp.Resolve)
		}
	}
	if op.Mode == testapp.Planned {
		op.PlanCall, op.PlanEntity = pick(dice, testapp.Reconcile, testapp.Repeat, testapp.Resolve), fmt.Sprint("entity", group/tenants)
	}
	op.home = dice.IntN(c.config.servers)
	c.operations = append(c.operations, op)
	return op, c.operations[n-dice.IntN(min(n+1, 5000))], dice
}

func pick[T any](dice *rand.Rand, among ...T) T { return among[dice.IntN(len(among))] }

// twists returns how the first attempts at op go.
func (c *clients) twists(op *operation, dice *rand.Rand) []testapp.Twist {
	first := testapp.Twist{Work: work(dice)}
	switch {
	case op.Mode == testapp.Slow:
		if dice.IntN(3) == 0 {
			first.Work = between(dice, testapp.SlowTimeout, lease)
		}
	case op.Inner != "" && dice.IntN(3) == 0:
		first.InnerFail = pick(dice, testapp.Declined, testapp.Declined, testapp.Unheard)
	case op.Mode == testapp.Reconcile && len(c.config.reconcilerPanics) > 0 && dice.IntN(5) == 0:
		first.Fail = pick(dice, testapp.Unsent, testapp.Unheard)
		return []testapp.Twist{first, {ReconcileFail: pick(dice, c.config.reconcilerPanics...)}}
	case op.Mode.IsAction() && len(c.config.effectPanics) > 0 && dice.IntN(20) == 0:
		first.Fail = pick(dice, c.config.effectPanics...)
	case dice.IntN(100) < 3:
		first.Fail = pick(dice, testapp.Declined, testapp.Unsent, testapp.Unheard)
	}
	return []testapp.Twist{first}
}

func work(dice *rand.Rand) time.Duration {
	switch n := dice.IntN(500); {
	case n == 0: // lives on renewals, and outlasts its client
		return 3 * lease / 2
	case n < 100:
		return time.Duration(n) * 200 * time.Microsecond
	}
	return 0
}

// insist sends op under key until the answer is final. The first attempts take the twists.
func (c *clients) insist(ctx context.Context, op *operation, key string, twists ...testapp.Twist) {
	if op.Mode == testapp.Planned { // its client never retries
		return
	}
	for backoff := 10 * time.Millisecond; ; backoff = min(2*backoff, maxBackoff) {
		var twist testapp.Twist
		if len(twists) > 0 {
			twist, twists = twists[0], twists[1:]
		}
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
	}
}

// attempt goes to the server with the least to do, as through a load balancer.
func (c *clients) attempt(ctx context.Context, op *operation, key string, twist testapp.Twist) testapp.Answer {
	var chosen *server
	var url string
	for _, i := range rand.Perm(len(c.cluster.servers)) {
		if op.Mode == testapp.Slow && i != op.home {
			continue
		}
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

func tenantName(n int) string { return fmt.Sprint("tenant", n) }
