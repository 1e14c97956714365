package pg

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
	"time"
)

// session is a lane's connection. One that is kept, and is no pooler's, is
// tuned: it has the ledger's settings and prepared statements, so that a batch
// is one round trip. On any other, each batch brings its settings along.
type session struct {
	conn
	opened   time.Time
	planned  time.Time
	restore  string // gives a tuned session its own settings back
	prepared map[*form]*sql.Stmt
	served   bool // has had a batch answered
}

// How many milliseconds a batch waits for a row. Both are far below
// deadlock_timeout; the second only has to find the row that is locked.
const (
	firstLockWait = "20"
	laterLockWait = "1"
)

// settings lists what a batch runs under, in the form name=value.
func (p *Pool) settings(lockWait string) []string {
	// Every statement finds its rows by key, however small the table looks.
	all := []string{"lock_timeout=" + lockWait, "enable_seqscan=off", "enable_bitmapscan=off", "jit=off", "array_nulls=on", "client_encoding=UTF8"}
	if !p.server.Citus { // which needs the tenant's value to plan
		all = append(all, "plan_cache_mode=force_generic_plan")
	}
	if p.server.LZ4 {
		all = append(all, "default_toast_compression=lz4")
	}
	return all
}

// connect returns a session, within wait.
func (p *Pool) connect(wait time.Duration, kept bool) (*session, error) {
	s := &session{conn: conn{pool: p}, opened: time.Now(), planned: time.Now(), prepared: map[*form]*sql.Stmt{}}
	ctx, cancel := context.WithTimeout(p.open, wait)
	defer cancel()
	_, err := within(p.open, &s.conn, wait+p.Timeout, func() (struct{}, error) {
		return struct{}{}, s.use(ctx, func() error {
			if !kept || !p.isDirect() {
				return nil
			}
			return s.tune()
		})
	})
	if err != nil {
		s.hangUp(true)
		return nil, err
	}
	return s, nil
}

func (s *session) tune() (err error) {
	settings := append(s.pool.settings(firstLockWait), "default_transaction_isolation=read committed")
	s.restore, err = One(collect(func(rows *sql.Rows) (script string, err error) {
		err = rows.Scan(&script)
		return script, err
	})(s.QueryContext(s.ctx, fmt.Sprintf(`/* chiidem:tune */
		SELECT string_agg(format('SET %%s = %%L', name, was), ';') FROM (
			SELECT name, current_setting(name) AS was, set_config(name, split_part(setting, '=', 2), false)
			FROM unnest(ARRAY['%s']) setting, split_part(setting, '=', 1) name) changed`, strings.Join(settings, "','")))))
	return err
}

func (s *session) tuned() bool { return s.restore != "" }

// replan drops, each second of work, plans that their tables may have outgrown.
func (s *session) replan(worked time.Time) error {
	if !s.tuned() || worked.Sub(s.planned) < time.Second {
		return nil
	}
	s.planned = time.Now()
	_, err := onTime(&s.conn, 0, func() (struct{}, error) { return struct{}{}, s.exec("DISCARD PLANS") })
	return err
}

const restoreWait = time.Second

// hangUp gives the connection back as it was taken. Even a broken one is
// restored, since a pool behind database/sql may keep it.
func (s *session) hangUp(broken bool) {
	drop := func() { s.close(true) }
	if s.abandon(drop) {
		return
	}
	_, _ = within(context.Background(), &s.conn, restoreWait, func() (struct{}, error) {
		for _, prepared := range s.prepared {
			broken = prepared.Close() != nil || broken
		}
		s.close(s.tuned() && s.exec(s.restore) != nil || broken)
		return struct{}{}, nil
	})
}

// runBatch runs f and commits. Unless it is bare, it gets a transaction around
// it, which is what carries settings through a pooler or on to Citus's workers.
func runBatch[T any](s *session, f *form, values []Value, lockWait string, bare bool, scan func(*sql.Rows) (T, error)) ([]T, error) {
	query := func() ([]T, error) {
		if !s.tuned() {
			return queryOnce(&s.conn, s.Conn, f.text, values, scan)
		}
		if s.prepared[f] == nil {
			prepared, err := s.PrepareContext(s.ctx, f.text)
			if err != nil {
				return nil, err
			}
			s.prepared[f] = prepared
		}
		return collect(scan)(s.prepared[f].QueryContext(s.ctx, bound(values)...))
	}
	if bare && s.tuned() {
		return query()
	}
	const begin = "BEGIN ISOLATION LEVEL READ COMMITTED;"
	settings := "SET LOCAL " + strings.Join(s.pool.settings(lockWait), ";SET LOCAL ")
	if s.pool.server.Citus { // passes a setting on by running the whole message that held it
		return transact(&s.conn, query, begin+"SET LOCAL citus.propagate_set_commands=local", settings)
	}
	return transact(&s.conn, query, begin+settings)
}
