package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
)

// schedule plays decks of faults, each shuffled anew whenever it is through.
// The seed fixes a deck's order, targets and times, but not what they hit.
type schedule struct {
	config  config
	cluster *cluster

	mu       sync.Mutex
	injected map[string]int
	total    int
}

func newSchedule(c config, cl *cluster) *schedule {
	return &schedule{config: c, cluster: cl, injected: map[string]int{}}
}

func (s *schedule) count() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.total
}

// inject returns once there has been enough, with every fault mended.
func (s *schedule) inject(ctx context.Context, enough func() bool) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	var players sync.WaitGroup
	for i, deck := range s.config.decks {
		dice := rand.New(rand.NewPCG(^s.config.seed, uint64(i)))
		players.Go(func() {
			if err := s.play(ctx, deck, dice, enough); err != nil {
				cancel(err)
			}
		})
	}
	players.Wait()
	return context.Cause(ctx)
}

// play goes through the whole deck at least once, so that no fault is left out.
func (s *schedule) play(ctx context.Context, deck []fault, dice *rand.Rand, enough func() bool) error {
	for first := true; ; first = false {
		for _, i := range dice.Perm(len(deck)) {
			if !first && enough() || !pause(ctx, between(dice, 0, 2*s.config.gap)) {
				return nil
			}
			struck, err := deck[i].inject(ctx, s.cluster, dice)
			if err != nil {
				return fmt.Errorf("%s: %w", deck[i].name, err)
			}
			if struck {
				s.mu.Lock()
				s.injected[deck[i].name]++
				s.total++
				s.mu.Unlock()
			}
		}
	}
}
