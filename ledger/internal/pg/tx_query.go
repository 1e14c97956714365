package pg

import (
	"context"
	"database/sql"
	"maps"
	"slices"
	"strings"
	"sync"
)

// In is like Do, but runs in t.
func (s *Statement[T]) In(t *Tx, args ...Value) (T, error) {
	return One(s.All(t, args...))
}

// All is like In, but returns every row.
func (s *Statement[T]) All(t *Tx, args ...Value) ([]T, error) {
	p := t.conn.pool
	f := s.form(p, inTx, 1)
	values, scan := f.bind(args), func(rows *sql.Rows) (T, error) {
		_, row, err := s.Scan(rows)
		return row, err
	}
	return inTransaction(t, sizeOf(args), func() ([]T, error) {
		if shared := p.txForms.prepared(p, f); shared != nil {
			prepared := t.SQL.StmtContext(t.conn.ctx, shared)
			defer prepared.Close()
			rows, err := collect(scan)(prepared.QueryContext(t.conn.ctx, bound(values)...))
			if misnamed(err) {
				p.txForms.giveUp()
			}
			// A user's transaction may come from a second pool on the same database.
			if err == nil || !strings.HasSuffix(err.Error(), "statement from different database used") {
				return rows, err
			}
		}
		return queryOnce(&t.conn, t.SQL, f.text, values, scan)
	})
}

// Exec runs a script that has no parameters, in one round trip.
func (t *Tx) Exec(script string) error {
	_, err := inTransaction(t, 0, func() (sql.Result, error) {
		return t.SQL.ExecContext(t.conn.ctx, t.conn.pool.server.Qualify(script))
	})
	return err
}

// CompressFast has the rest of t compress with lz4, if size bytes are about to be
// written and that saves more than its round trip costs.
func (t *Tx) CompressFast(size int) error {
	if size <= maxSmallBytes || !t.conn.pool.server.LZ4 {
		return nil
	}
	if t.conn.pool.server.Citus {
		if err := t.Exec("SET LOCAL citus.propagate_set_commands=local"); err != nil {
			return err
		}
	}
	return t.Exec("SET LOCAL default_toast_compression=lz4")
}

func inTransaction[T any](t *Tx, size int, call func() (T, error)) (T, error) {
	result, err := onTime(&t.conn, size, call)
	if Code(err) == readOnly || stale(err) {
		t.spoiled.Store(true)
	}
	return result, err
}

// txForms holds the statements that transactions have run. database/sql prepares
// each on a connection when it is first used there.
type txForms struct {
	mu      sync.Mutex
	all     map[*form]*sql.Stmt
	stopped bool
}

// prepared returns f's statement, or nil. The first call asks for it in the
// background, since that takes another connection than the caller's.
func (forms *txForms) prepared(p *Pool, f *form) *sql.Stmt {
	forms.mu.Lock()
	defer forms.mu.Unlock()
	if forms.stopped || !p.isDirect() || !p.link.keepsIdle {
		return nil
	}
	prepared, asked := forms.all[f]
	if !asked {
		forms.all[f] = nil
		go func() {
			prepared, err := p.db.PrepareContext(p.open, f.text)
			forms.mu.Lock()
			defer forms.mu.Unlock()
			if forms.all[f] = prepared; err != nil {
				delete(forms.all, f)
			}
		}()
	}
	return prepared
}

// giveUp is for a host that deallocates what it finds in a session.
func (forms *txForms) giveUp() {
	forms.mu.Lock()
	defer forms.mu.Unlock()
	forms.stopped = true
}

// close leaves the statements alone while the database is silent: database/sql
// locks the host's whole pool for as long as closing one takes.
func (forms *txForms) close(p *Pool) {
	forms.giveUp()
	_, _ = within(context.Background(), &conn{pool: p}, restoreWait, func() (struct{}, error) {
		forms.mu.Lock()
		all := slices.Collect(maps.Values(forms.all))
		forms.mu.Unlock()
		for _, prepared := range all {
			if prepared != nil && !p.silent.Load() {
				_ = prepared.Close()
			}
		}
		return struct{}{}, nil
	})
}

// depths counts the savepoints that the ledger has open in each transaction. It
// goes by the driver's transaction, which a user can hand in more than once.
var depths = struct {
	sync.Mutex
	of map[*sql.Tx]int
}{of: map[*sql.Tx]int{}}

// Nest adds n to the depth of t's savepoints, and returns the sum.
func (t *Tx) Nest(n int) int {
	depths.Lock()
	defer depths.Unlock()
	depth := depths.of[t.SQL.Tx] + n
	if depths.of[t.SQL.Tx] = depth; depth == 0 {
		delete(depths.of, t.SQL.Tx)
	}
	return depth
}
