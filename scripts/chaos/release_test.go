package main

import (
	"errors"
	"testing"
	"time"

	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

// The run is tame, because a release keeps the faults that were mended after it.
func TestGuaranteesHoldBesideEachRelease(t *testing.T) {
	for _, release := range testapp.BuildReleases(t) {
		t.Run(release.Commit, func(t *testing.T) {
			c := tame(self(t))
			c.release, c.servers = release.Program, 4
			mustHold(t, c)
		})
	}
}

func TestTheRunFindsWhatTheFirstReleaseGotWrong(t *testing.T) {
	program := testapp.BuildReleases(t)[0].Program
	only := func(mode testapp.Mode, f fault) config {
		c := tame(program)
		c.modes, c.decks, c.ops, c.faults = []testapp.Mode{mode}, [][]fault{{f}}, 200, 2
		return c
	}
	t.Run("an inner Call's NotApplied", func(t *testing.T) {
		c := only(testapp.Reconcile, terminate)
		c.nesting = true
		mustBreak(t, c, oneEffect)
	})
	t.Run("an outage longer than the lease", func(t *testing.T) { mustBreak(t, only(testapp.Slow, outage), plainOnce) })
	t.Run("a graceful restart", func(t *testing.T) { mustBreak(t, only(testapp.Slow, restart), plainOnce) })
	t.Run("an effect's typed nil error", func(t *testing.T) {
		c := only(testapp.Reconcile, terminate)
		c.effectPanics, c.patience = []testapp.Failure{testapp.TypedNil}, 2*time.Second
		mustBreak(t, c, atRest)
	})
	t.Run("a reconciler's result that panics", func(t *testing.T) {
		c := only(testapp.Reconcile, terminate)
		c.reconcilerPanics, c.patience = []testapp.Failure{testapp.Unencodable}, 2*time.Second
		mustBreak(t, c, atRest)
	})
	observer, logger := only(testapp.Apply, terminate), only(testapp.Apply, terminate)
	observer.observerPanics, logger.loggerPanics = 7, 7
	for name, c := range map[string]config{"an observer's panic": observer, "a logger's panic": logger} {
		t.Run(name, func(t *testing.T) {
			if _, err := run(t.Context(), c, t.Output()); !errors.Is(err, testapp.ErrDied) {
				t.Errorf("the run ended with %v, want a server's death", err)
			}
		})
	}
}
