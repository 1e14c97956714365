package pg

import (
	"database/sql"
	"io"
	"slices"
	"strings"
	"sync"
)

// Preparable is a [Statement] of any row type.
type Preparable interface{ parsed() *template }

// preparedSet is the statements that transactions run by name. A marker, named
// for all the others and prepared after them, shows that a session has them.
type preparedSet struct {
	templates []*template
	// check fails in a way that the user's transaction can recover from.
	check string

	mu    sync.Mutex
	conns map[io.Closer]bool // those that have been prepared
}

// maxKnownConns bounds the memory of connections, whose closing we never see.
const maxKnownConns = 1024

func newPreparedSet(statements []Preparable) *preparedSet {
	set, marker := &preparedSet{conns: map[io.Closer]bool{}}, "SELECT WHERE false --"
	for _, s := range statements {
		set.templates = append(set.templates, s.parsed())
		marker += " " + s.parsed().name
	}
	last := parseTemplate("marker", marker+"\n", false)
	set.templates = append(set.templates, &last)
	set.check = "SAVEPOINT chiidem_named;EXECUTE " + last.name + ";RELEASE chiidem_named;"
	return set
}

// isNew reports whether conn has yet to be prepared, and takes it to be so now.
func (set *preparedSet) isNew(conn io.Closer) bool {
	set.mu.Lock()
	defer set.mu.Unlock()
	if set.conns[conn] {
		return false
	}
	if len(set.conns) == maxKnownConns {
		clear(set.conns)
	}
	set.conns[conn] = true
	return true
}

func (set *preparedSet) forget(conn io.Closer) {
	set.mu.Lock()
	defer set.mu.Unlock()
	delete(set.conns, conn)
}

// prepare gives t's session the statements that it lacks.
func (set *preparedSet) prepare(t *Tx) error {
	var has []string
	if err := t.SQL.Select(&has, "SELECT name FROM pg_prepared_statements"); err != nil {
		return err
	}
	var script strings.Builder
	for _, template := range set.templates {
		if !slices.Contains(has, template.name) {
			script.WriteString(template.preparation())
		}
	}
	_, err := t.SQL.Exec(script.String())
	return err
}

// runScript uses names where it can. A pooler may give each transaction another
// session, so each checks once, in the same message as its first use of a name.
func runScript[T any](t *Tx, scan func(*sql.Rows) (T, error), script []Part) ([]T, error) {
	set, conn, check := t.pool.set, t.conn.identity(), ""
	if conn == nil || t.pool.citus || t.pool.inline.Load() ||
		!slices.ContainsFunc(script, func(p Part) bool { return slices.Contains(set.templates, p.template) }) {
		return collect(t.SQL, render("", script, nil), scan)
	}
	if !t.named.Load() {
		if !set.isNew(conn) {
			check = set.check
		} else if err := set.prepare(t); err != nil {
			set.forget(conn)
			return nil, err
		}
	}
	rows, err := collect(t.SQL, render(check, script, set.templates), scan)
	if check != "" && Code(err) == unknownStatement {
		t.pool.inline.Store(true)
		return collect(t.SQL, render("ROLLBACK TO chiidem_named;RELEASE chiidem_named;", script, nil), scan)
	}
	t.named.Store(err == nil)
	return rows, err
}
