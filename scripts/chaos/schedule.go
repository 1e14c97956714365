package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"
)

// maxGap is the longest pause before a fault whose turn has come.
const maxGap = 400 * time.Millisecond

// schedule plays decks of faults, each shuffled anew whenever it is through.
// The seed fixes a deck's order, targets and durations, but not what they hit.
type schedule struct {
	config  config
	cluster *cluster
	// finished counts the operations that are done.
	finished func() int

	mu       sync.Mutex
	injected map[string]int
	total    int
}

func newSchedule(c config, cl *cluster, finished func() int) *schedule {
	return &schedule{config: c, cluster: cl, finished: finished, injected: map[string]int{}}
}

func (s *schedule) count() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.total
}

func (s *schedule) enough() bool { return s.finished() >= s.config.ops && s.count() >= s.config.faults }

// awaitTurn spreads the faults over the operations, so that a slow machine has
// time to recover. It gives up on clients that make no progress at all.
func (s *schedule) awaitTurn(ctx context.Context) error {
	for last, since := -1, time.Now(); ; {
		done := s.finished()
		if done != last {
			last, since = done, time.Now()
		}
		switch {
		case done >= s.config.ops, done*s.config.faults >= s.count()*s.config.ops:
			return nil
		case time.Since(since) > s.config.patience:
			return errStuck
		case !pause(ctx, 10*time.Millisecond):
			return context.Cause(ctx)
		}
	}
}

var errStuck = errors.New("the clients are stuck")

// inject returns once there has been enough, with every fault mended.
func (s *schedule) inject(ctx context.Context) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	var players sync.WaitGroup
	for i, deck := range s.config.decks {
		dice := rand.New(rand.NewPCG(^s.config.seed, uint64(i)))
		players.Go(func() {
			if err := s.play(ctx, deck, dice); err != nil {
				cancel(err)
			}
		})
	}
	players.Wait()
	return context.Cause(ctx)
}

// play goes through the whole deck at least once, so that no fault is left out.
func (s *schedule) play(ctx context.Context, deck []fault, dice *rand.Rand) error {
	for first := true; ; first = false {
		for _, i := range dice.Perm(len(deck)) {
			if err := s.awaitTurn(ctx); err != nil {
				return err
			}
			if !first && s.enough() || !pause(ctx, between(dice, 0, maxGap)) {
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
