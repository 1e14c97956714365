package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/jmoiron/sqlx"

	"github.com/chiidem/idempotency/ledger"
	"github.com/chiidem/idempotency/scripts/internal/faultproxy"
	"github.com/chiidem/idempotency/scripts/internal/testapp"
)

const (
	lockWait = 200 * time.Millisecond
	poolSize = 8

	operatorTimeout = 30 * time.Second
)

// cluster is the system under test, and the operator's way in.
type cluster struct {
	db       *database
	provider *testapp.Provider
	client   *testapp.Client
	servers  []*server
	// appName tells the servers' sessions from everyone else's.
	appName string
	// executes says that the servers run plans.
	executes bool

	// The operator's proxy is never broken. It only follows a restarted database.
	adminProxy *faultproxy.Proxy
	admin      *sqlx.DB
	ledger     *ledger.Ledger

	closers []func() error
}

// startCluster calls abort if a server dies.
func startCluster(ctx context.Context, c config, abort func(error)) (*cluster, error) {
	db, err := openDatabase(ctx, c.release != "")
	if err != nil {
		return nil, err
	}
	cl := &cluster{db: db, provider: testapp.StartProvider(), client: testapp.NewClient(), appName: "chaos_" + rand.Text()}
	cl.executes = slices.Contains(c.modes, testapp.Planned)
	cl.closers = append(cl.closers, db.close, infallible(cl.provider.Close), infallible(cl.client.Hangup))
	err = cl.connectOperator(ctx)
	for err == nil && len(cl.servers) < c.servers {
		err = cl.addServer(ctx, c, abort)
	}
	if err != nil {
		return nil, errors.Join(err, cl.close())
	}
	return cl, nil
}

func (cl *cluster) connectOperator(ctx context.Context) (err error) {
	if cl.adminProxy, err = cl.newProxy(); err != nil {
		return err
	}
	if cl.admin, err = sqlx.Open("postgres", cl.adminProxy.DSN()); err != nil {
		return err
	}
	cl.closers = append(cl.closers, cl.admin.Close)
	if err := testapp.CreateTable(ctx, cl.admin); err != nil {
		return err
	}
	citus, err := testapp.OnCitus(ctx, cl.admin)
	if citus {
		slowDown()
	}
	return err
}

// openLedger opens the operator's, which needs the work tree's schema.
func (cl *cluster) openLedger(ctx context.Context) (err error) {
	cl.ledger, err = ledger.Open(ctx, cl.admin, ledger.WithLease(lease), ledger.WithTimeout(operatorTimeout),
		ledger.WithSweepInterval(0), ledger.WithLogger(slog.New(slog.DiscardHandler)))
	if err == nil {
		cl.closers = append(cl.closers, cl.ledger.Close)
	}
	return err
}

func (cl *cluster) newProxy() (*faultproxy.Proxy, error) {
	proxy, err := faultproxy.Start(cl.db.dsn)
	if err == nil {
		cl.closers = append(cl.closers, infallible(proxy.Close))
	}
	return proxy, err
}

func (cl *cluster) addServer(ctx context.Context, c config, abort func(error)) error {
	proxy, err := cl.newProxy()
	if err != nil {
		return err
	}
	s := &server{
		number: len(cl.servers), proxy: proxy, client: cl.client, abort: abort, program: cmp.Or(c.release, c.program),
		config: testapp.Config{
			DSN: proxy.DSN() + " application_name=" + cl.appName, ProviderURL: cl.provider.URL(),
			Pool: poolSize, Lease: lease, LockWait: lockWait, Timeout: ledgerTimeout, Sweep: time.Second,
			ObserverPanics: c.observerPanics, LoggerPanics: c.loggerPanics, Migrate: c.release != "", Execute: cl.executes,
		},
	}
	cl.servers, cl.closers = append(cl.servers, s), append(cl.closers, s.kill)
	return s.start(ctx)
}

// upgrade restarts every second server as program, which migrates the schema
// under the others.
func (cl *cluster) upgrade(ctx context.Context, program string) error {
	for _, s := range cl.servers {
		if s.number%2 == 1 {
			s.program = program
			if err := s.restart(ctx); err != nil {
				return err
			}
		}
		s.config.Migrate = false // a later start may meet an outage
	}
	return nil
}

func (cl *cluster) close() (err error) {
	for _, closer := range slices.Backward(cl.closers) {
		err = errors.Join(err, closer())
	}
	return err
}

func infallible(f func()) func() error {
	return func() error {
		f()
		return nil
	}
}

// operate settles the unknown outcomes that no retry can, until ctx ends.
func (cl *cluster) operate(ctx context.Context) {
	for pause(ctx, 100*time.Millisecond) {
		cl.settle(ctx, func(a ledger.ActionRecord) bool { return a.Name == string(testapp.Resolve) })
	}
}

// settle ignores errors: what it fails on is listed again, and at last counts as stuck.
func (cl *cluster) settle(ctx context.Context, chosen func(ledger.ActionRecord) bool) {
	unknowns, _ := cl.ledger.AllUnknowns(ctx)
	for _, action := range unknowns {
		if chosen(action) {
			_ = cl.provider.Settle(ctx, cl.ledger, action)
		}
	}
}
