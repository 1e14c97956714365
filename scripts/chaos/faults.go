package main

import (
	"context"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/chiidem/idempotency/scripts/internal/faultproxy"
)

// A fault breaks something and mends it again. It reports whether it struck:
// one that found nothing to break is not counted.
type fault struct {
	name   string
	inject func(context.Context, *cluster, *rand.Rand) (struck bool, err error)
}

var (
	kill       = fault{"SIGKILL of a server", killServer}
	restart    = fault{"graceful restart of a server", restartServer}
	freeze     = fault{"SIGSTOP of a server", freezeServer}
	crash      = fault{"PostgreSQL crash", crashDatabase}
	terminate  = fault{"terminated backends", terminateBackends}
	stall      = fault{"stalled connections", stallConnections}
	outage     = fault{"outage longer than the lease", refuseConnections}
	dropReply  = fault{"lost reply to a statement", dropper(func(s string) bool { return strings.Contains(s, "chiidem_") })}
	dropCommit = fault{"lost reply to a COMMIT", dropper(faultproxy.IsCommit)}

	// The two decks are played at the same time, so their faults overlap.
	processFaults  = []fault{kill, kill, restart, freeze}
	databaseFaults = []fault{crash, terminate, terminate, stall, stall, outage, dropReply, dropReply, dropReply, dropCommit, dropCommit}
)

func between(dice *rand.Rand, least, most time.Duration) time.Duration {
	return least + time.Duration(dice.Int64N(int64(most-least)))
}

func (cl *cluster) anyServer(dice *rand.Rand) *server { return cl.servers[dice.IntN(len(cl.servers))] }

// mortalServer is never the first, so that whatever that leaks is still there at the end.
func (cl *cluster) mortalServer(dice *rand.Rand) *server {
	return cl.servers[1+dice.IntN(len(cl.servers)-1)]
}

// someServers returns one server, or now and then all of them.
func (cl *cluster) someServers(dice *rand.Rand) []*server {
	if dice.IntN(4) == 0 {
		return cl.servers
	}
	return []*server{cl.anyServer(dice)}
}

func restartServer(ctx context.Context, cl *cluster, dice *rand.Rand) (bool, error) {
	return true, cl.mortalServer(dice).restart(ctx)
}

func killServer(ctx context.Context, cl *cluster, dice *rand.Rand) (bool, error) {
	s := cl.mortalServer(dice)
	if err := s.kill(); err != nil {
		return false, err
	}
	return true, s.start(ctx)
}

func freezeServer(ctx context.Context, cl *cluster, dice *rand.Rand) (bool, error) {
	process := cl.anyServer(dice).process.Load()
	if err := process.Freeze(); err != nil {
		return false, err
	}
	pause(ctx, between(dice, lease, 5*lease/2))
	return true, process.Thaw()
}

func crashDatabase(ctx context.Context, cl *cluster, _ *rand.Rand) (bool, error) {
	if cl.db.server == nil {
		return false, nil
	}
	err := cl.db.crash(ctx)
	if err == nil {
		err = cl.adminProxy.Retarget(cl.db.dsn)
	}
	for _, s := range cl.servers {
		if err == nil {
			err = s.proxy.Retarget(cl.db.dsn)
		}
	}
	return true, err
}

// terminateBackends ends about half of this run's sessions, and nobody else's.
func terminateBackends(ctx context.Context, cl *cluster, _ *rand.Rand) (bool, error) {
	var ended int
	err := cl.admin.GetContext(ctx, &ended, `
		SELECT count(*) FILTER (WHERE pg_terminate_backend(pid)) FROM (
			SELECT pid FROM pg_stat_activity WHERE `+cl.ourSessions()+` AND random() < 0.5 OFFSET 0) chosen`)
	return ended > 0, err
}

func (cl *cluster) ourSessions() string {
	return `application_name = '` + cl.appName + `' AND pid <> pg_backend_pid()`
}

func stallConnections(ctx context.Context, cl *cluster, dice *rand.Rand) (bool, error) {
	for _, s := range cl.someServers(dice) {
		defer s.proxy.Stall()()
	}
	pause(ctx, between(dice, ledgerTimeout/2, 2*lease))
	return true, nil
}

func refuseConnections(ctx context.Context, cl *cluster, dice *rand.Rand) (bool, error) {
	for _, s := range cl.someServers(dice) {
		defer s.proxy.Refuse()()
	}
	pause(ctx, between(dice, 6*lease/5, 5*lease/2))
	return true, nil
}

func dropper(match func(statement string) bool) func(context.Context, *cluster, *rand.Rand) (bool, error) {
	return func(ctx context.Context, cl *cluster, dice *rand.Rand) (bool, error) {
		loss := []faultproxy.Loss{faultproxy.Hangup, faultproxy.Silence}[dice.IntN(2)]
		drop := cl.anyServer(dice).proxy.DropReply(loss, match)
		select {
		case <-drop.Done():
		case <-time.After(5 * lease):
		case <-ctx.Done():
		}
		_, lost := drop.Stop()
		return lost, nil
	}
}
