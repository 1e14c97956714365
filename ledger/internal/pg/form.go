package pg

import (
	"bytes"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// shape is one of the ways in which a statement's arguments travel.
type shape uint8

const (
	alone   shape = iota // a parameter for each
	inTx                 // the same, with text as bytes: the user may have set client_encoding
	batched              // an array for each
)

// form is a statement in one shape, as the server sees it.
type form struct {
	text   string
	params []param
}

// param makes one parameter of the arguments in one position.
type param struct {
	arg  int
	bind func(jobs [][]Value, arg int) Value
}

type formKey struct {
	sql   *string
	shape shape
	rows  int // of a list of values
}

func (s *Statement[T]) form(p *Pool, shape shape, jobs int) *form {
	key := formKey{sql: &s.SQL, shape: shape}
	if p.server.Citus && s.OnCitus != "" {
		key.rows = rowsFor(jobs)
	}
	cached, _ := p.forms.Load(key)
	f, ok := cached.(*form)
	if !ok {
		if key.rows > 0 {
			f = renderRows(s.OnCitus, s.Params, shape, key.rows)
		} else {
			f = render(s.SQL, s.Params, shape, p.server.Citus)
		}
		f.text = p.server.Qualify("/* chiidem:" + s.Name + " */" + f.text)
		p.forms.Store(key, f)
	}
	return f
}

func hasTenant(params string) bool { return strings.HasPrefix(params, "tenant ") }

var (
	batchClause = regexp.MustCompile(`\{[^{}]*\}`)
	argument    = regexp.MustCompile(`@\w+`)
	jobsTable   = regexp.MustCompile(`\bjobs\b`)
)

func render(text, params string, shape shape, citus bool) *form {
	f := new(form)
	if shape != batched {
		text = batchClause.ReplaceAllString(text, "")
	}
	used, stands := argument.FindAllString(text, -1), map[string]string{}
	var arrays, columns []string
	for i, declared := range strings.Split(params, ",") {
		name, kind, _ := strings.Cut(strings.TrimSpace(declared), " ")
		if !slices.Contains(used, "@"+name) {
			continue
		}
		bind := func(how func([][]Value, int) Value, kind string) string {
			f.params = append(f.params, param{i, how})
			return fmt.Sprintf("$%d::%s", len(f.params), strings.Replace(kind, "blob", "bytea", 1))
		}
		column := func(how func([][]Value, int) Value, kind string) string {
			arrays, columns = append(arrays, bind(how, kind+"[]")), append(columns, fmt.Sprint("_", len(columns)))
			return "job." + columns[len(columns)-1]
		}
		switch shard := citus && i == 0 && hasTenant(params); {
		case shape == inTx && !shard && (kind == "text" || kind == "json"):
			stands[name] = "pg_catalog.convert_from(" + bind(firstAsBytes, "bytea") + ", 'UTF8')::" + kind
		case shape != batched || shard: // Citus finds the shard only in a plain parameter
			stands[name] = bind(first, kind)
		case kind == "blob": // the server reads one long value far faster than an array of them
			stands[name] = fmt.Sprintf("substr(%s, %s, %s)", bind(joined, kind), column(starts, "integer"), column(lengths, "integer"))
		default:
			stands[name] = column(array, kind)
		}
	}
	jobs := "unnest(" + strings.Join(arrays, ", ") + ") AS job (" + strings.Join(columns, ", ") + ")"
	text = batchClause.ReplaceAllStringFunc(text, func(clause string) string {
		return jobsTable.ReplaceAllLiteralString(clause[1:len(clause)-1], jobs)
	})
	f.text = argument.ReplaceAllStringFunc(text, func(name string) string {
		if stands[name[1:]] == "" {
			panic("pg: " + name + " is not among the Params of " + text)
		}
		return stands[name[1:]]
	})
	return f
}

// bind returns the parameters that run f for jobs.
func (f *form) bind(jobs ...[]Value) []Value {
	values := make([]Value, len(f.params))
	for i, p := range f.params {
		values[i] = p.bind(jobs, p.arg)
	}
	return values
}

func first(jobs [][]Value, arg int) Value { return jobs[0][arg] }

func firstAsBytes(jobs [][]Value, arg int) Value {
	if v := jobs[0][arg]; v.kind == kindText {
		return Bytes([]byte(v.text))
	}
	return jobs[0][arg]
}

func array(jobs [][]Value, arg int) Value {
	return arrayOf(jobs, func(job []Value) Value { return job[arg] })
}

func joined(jobs [][]Value, arg int) Value {
	parts := make([][]byte, len(jobs))
	for i, job := range jobs {
		parts[i] = job[arg].data
	}
	return Bytes(bytes.Join(parts, nil))
}

func starts(jobs [][]Value, arg int) Value {
	next := 1
	return arrayOf(jobs, func(job []Value) Value {
		next += len(job[arg].data)
		return Int(int64(next - len(job[arg].data)))
	})
}

func lengths(jobs [][]Value, arg int) Value {
	return arrayOf(jobs, func(job []Value) Value {
		if job[arg].kind == kindNull {
			return Value{}
		}
		return Int(int64(len(job[arg].data)))
	})
}

func arrayOf(jobs [][]Value, element func(job []Value) Value) Value {
	text := make([]byte, 0, 1024)
	for _, job := range jobs {
		text = element(job).appendElement(append(text, ','))
	}
	text[0] = '{'
	return Text(string(append(text, '}')))
}
