package pg

import (
	"crypto/sha256"
	"database/sql"
	"fmt"
	"regexp"
	"strconv"
	"sync"
)

// Statement is SQL with parameters $1, $2…, each cast to its type, and the way
// to read its rows. Callers that wait at the same moment share its commit.
type Statement[T any] struct {
	// Name labels the statement in telemetry and on the server.
	Name string
	SQL  string
	// Scan reads one row and says which job's key it answers.
	Scan func(*sql.Rows) (key string, row T, err error)
	// Merged says that every parameter is an array with one element per job,
	// so that a batch is one execution. Otherwise it is one execution per job.
	Merged bool
	// Impatient jobs fail with ErrLocked instead of waiting for a locked row.
	Impatient bool
	// MaxBatch, when set, lowers the number of jobs in a batch.
	MaxBatch int

	once     sync.Once
	template template
}

func (s *Statement[T]) parsed() *template {
	s.once.Do(func() { s.template = parseTemplate(s.Name, s.SQL, s.Merged) })
	return &s.template
}

// template is a statement cut at its parameters.
type template struct {
	name   string // unique to the text, so it can never name another statement
	text   string
	merged bool
	pieces []string
	params []int
}

var parameter = regexp.MustCompile(`\$\d+`)

func parseTemplate(name, text string, merged bool) template {
	digest := sha256.Sum256([]byte(text))
	t := template{
		name:   fmt.Sprintf("chiidem_%s_%x", name, digest[:8]),
		text:   text,
		merged: merged,
		pieces: parameter.Split(text, -1),
	}
	for _, p := range parameter.FindAllString(text, -1) {
		n, _ := strconv.Atoi(p[1:])
		t.params = append(t.params, n-1)
	}
	return t
}

func (t *template) preparation() string { return "PREPARE " + t.name + " AS " + t.text + ";" }

// appendBatch appends the executions that serve all jobs.
func (t *template) appendBatch(dst []byte, jobs [][]Value, prepared bool) []byte {
	step := 1
	if t.merged {
		step = len(jobs)
	}
	for ; len(jobs) > 0; jobs = jobs[step:] {
		if prepared {
			dst = t.appendExecute(dst, jobs[:step])
		} else {
			dst = t.appendInline(dst, jobs[:step])
		}
	}
	return dst
}

func (t *template) appendInline(dst []byte, jobs [][]Value) []byte {
	for i, param := range t.params {
		dst = t.appendArgument(append(dst, t.pieces[i]...), jobs, param)
	}
	return append(append(dst, t.pieces[len(t.params)]...), ';')
}

func (t *template) appendExecute(dst []byte, jobs [][]Value) []byte {
	dst = append(append(dst, "EXECUTE "...), t.name...)
	separator := byte('(')
	for param := range jobs[0] {
		dst = t.appendArgument(append(dst, separator), jobs, param)
		separator = ','
	}
	return append(dst, ");"...)
}

func (t *template) appendArgument(dst []byte, jobs [][]Value, param int) []byte {
	if !t.merged {
		return jobs[0][param].appendLiteral(dst)
	}
	dst = append(dst, "E'"...)
	separator := byte('{')
	for _, args := range jobs {
		dst = args[param].appendElement(append(dst, separator))
		separator = ','
	}
	return append(dst, "}'"...)
}
