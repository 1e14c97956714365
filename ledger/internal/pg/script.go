package pg

import (
	"context"
	"database/sql"
)

// maxKeptBytes keeps one large response from pinning a lane's buffer.
const maxKeptBytes = 1 << 20

// runBatch runs t for all jobs in one transaction. Its settings last no longer,
// so none can leak through a pooler.
func runBatch[T any](l *lane, t *template, jobs [][]Value, lockWait string, scan func(*sql.Rows) (T, error)) ([]T, error) {
	// Every statement finds its rows by key, however small the table looks.
	settings := "SET LOCAL lock_timeout=" + lockWait + ";SET LOCAL enable_seqscan=off;SET LOCAL enable_bitmapscan=off;SET LOCAL jit=off;"
	if l.pool.citus {
		return runOnCitus(l, settings, string(t.appendBatch(nil, jobs, false)), scan)
	}
	prepared, err := l.prepare(t)
	if err != nil {
		return nil, err
	}
	s := append(append(l.script[:0], "SET TRANSACTION ISOLATION LEVEL READ COMMITTED;"...), settings...)
	if prepared {
		s = append(s, "SET LOCAL plan_cache_mode=force_generic_plan;"...)
		if l.replan {
			s, l.replan = append(s, "DISCARD PLANS;"...), false
		}
	}
	if s = t.appendBatch(s, jobs, prepared); cap(s) <= maxKeptBytes {
		l.script = s
	}
	return collect(l.conn.Conn, string(s), scan)
}

// runOnCitus sends the settings apart, because Citus passes a setting on to its
// workers by running the whole message that held it there.
func runOnCitus[T any](l *lane, settings, script string, scan func(*sql.Rows) (T, error)) (rows []T, err error) {
	err = l.exec("BEGIN ISOLATION LEVEL READ COMMITTED;SET LOCAL citus.propagate_set_commands=local")
	if err == nil {
		err = l.exec(settings)
	}
	if err == nil {
		rows, err = collect(l.conn.Conn, script+"COMMIT", scan)
	}
	if Refused(err) && l.exec("ROLLBACK") != nil {
		l.hangUp(true)
	}
	return rows, err
}

// prepare reports whether t can be executed by name on this connection.
func (l *lane) prepare(t *template) (bool, error) {
	if !l.reserved || l.pool.inline.Load() {
		return false, nil
	}
	if !l.prepared[t] {
		if err := l.exec(t.preparation()); err != nil && Code(err) != duplicateStatement {
			return false, err
		}
		l.prepared[t] = true
	}
	return true, nil
}

func (l *lane) exec(script string) error {
	_, err := l.conn.ExecContext(context.Background(), script)
	return err
}
