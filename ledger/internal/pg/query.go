package pg

import (
	"database/sql"
	"slices"
)

// Part is a piece of a script that runs in a transaction.
type Part struct {
	text     string
	template *template
	args     []Value
}

// SQL is a part that is sent as it is.
func SQL(text string) Part { return Part{text: text} }

// With is the part that runs s for one job.
func (s *Statement[T]) With(args ...Value) Part { return Part{template: s.parsed(), args: args} }

// render writes a script, in which the statements in prepared go by name.
func render(opening string, script []Part, prepared []*template) string {
	text := append(make([]byte, 0, 1024), opening...)
	for _, part := range script {
		if text = append(text, part.text...); part.template != nil {
			text = part.template.appendBatch(text, [][]Value{part.args}, slices.Contains(prepared, part.template))
		}
	}
	return string(text)
}

// Query sends a script in one message, and returns the rows of all its statements.
func Query[T any](t *Tx, scan func(*sql.Rows) (T, error), script ...Part) ([]T, error) {
	if t.conn.isSevered() {
		return nil, ErrTimeout
	}
	size := 0
	for _, part := range script {
		size += len(part.text) + sizeOf(part.args)
	}
	return briefly(t.pool, &t.conn, size, func() ([]T, error) {
		rows, err := runScript(t, scan, script)
		if Code(err) == readOnly {
			t.demoted.Store(true)
		}
		return rows, err
	})
}

// Exec is like Query, but only counts the rows.
func (t *Tx) Exec(script ...Part) (int, error) {
	rows, err := Query(t, func(*sql.Rows) (struct{}, error) { return struct{}{}, nil }, script...)
	return len(rows), err
}

// In is like Do, but runs in t, and then the script after.
func (s *Statement[T]) In(t *Tx, after string, args ...Value) (row T, err error) {
	return One(Query(t, func(rows *sql.Rows) (T, error) {
		_, row, err := s.Scan(rows)
		return row, err
	}, s.With(args...), SQL(after)))
}
