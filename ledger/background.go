package ledger

import (
	"context"
	"database/sql"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/chiidem/idempotency/ledger/internal/pg"
)

// background runs the work that no caller waits for, until Close.
type background struct {
	mu      sync.Mutex
	ctx     context.Context // the ledger's lifetime
	cancel  context.CancelFunc
	running sync.WaitGroup
	lost    atomic.Int64
}

func (b *background) open() { b.ctx, b.cancel = context.WithCancel(context.Background()) }

// start reports whether it was in time to run work.
func (b *background) start(work func(context.Context)) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.ctx.Err() != nil {
		return false
	}
	b.running.Go(func() { work(b.ctx) })
	return true
}

func (b *background) close() (lost int64) {
	b.mu.Lock()
	b.cancel()
	b.mu.Unlock()
	b.running.Wait()
	return b.lost.Load()
}

const (
	firstRetryPause = 50 * time.Millisecond
	maxRetryPause   = time.Second
)

// persist repeats a write in the background until it succeeds, patience runs
// out or the ledger closes. Then it stops held, which may be nil.
func (l *Ledger) persist(patience time.Duration, held *lease, write func(context.Context) error) {
	giveUp := time.Now().Add(patience)
	done, _ := l.work.begin(writeWork, nil) // only a ledger that is closing refuses
	started := l.background.start(func(ctx context.Context) {
		defer done()
		defer held.stop()
		longest := max(min(l.lease/10, maxRetryPause), firstRetryPause)
		for wait := firstRetryPause; ; wait = min(2*wait, longest) {
			last := !pause(ctx, wait) || time.Now().After(giveUp)
			err := write(context.WithoutCancel(ctx))
			if !errors.Is(err, ErrUnavailable) || last && errors.Is(err, sql.ErrNoRows) {
				return
			}
			if last {
				if ctx.Err() != nil {
					l.background.lost.Add(1)
				}
				l.Report(ctx, Event{Kind: EventWrite, Outcome: "abandoned", Err: err})
				return
			}
		}
	})
	if !started {
		held.stop()
		done()
		l.Report(context.Background(), Event{Kind: EventWrite, Outcome: "abandoned", Err: unavailable("write", pg.ErrClosed)})
	}
}

// undoIfInDoubt takes back a hold that err leaves open: it may have been
// written although its caller was told it was not. Its commit may be slow, so
// undo is repeated for as long as it finds no row.
func (l *Ledger) undoIfInDoubt(err error, undo func(context.Context) error) {
	if pg.InDoubt(err) {
		l.persist(l.lease+l.timeout, nil, undo)
	}
}

// undoNow takes back a hold that is certain, in the background if it must.
func (l *Ledger) undoNow(ctx context.Context, undo func(context.Context) error) {
	once := func(ctx context.Context) error { return orNoRow(undo(ctx)) }
	ctx, cancel := l.pool.Hurry(ctx)
	defer cancel()
	if once(ctx) != nil {
		l.persist(l.lease, nil, once)
	}
}
