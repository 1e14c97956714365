package pg

import (
	"fmt"
	"math/bits"
	"strings"
)

// rowsFor rounds a batch up to a power of two, so that a statement has few texts.
func rowsFor(jobs int) int { return 1 << bits.Len(uint(jobs-1)) }

// renderRows repeats the row in braces, with parameters of its own each time but
// for the tenant. Rows past the end of a batch repeat its last job.
func renderRows(text, params string, shape shape, rows int) *form {
	row := batchClause.FindString(text)
	declared := strings.Split(params, ",")
	list, all := make([]string, rows), []string{declared[0]}
	for i := range rows {
		prefix := fmt.Sprint("row", i, "_")
		list[i] = argument.ReplaceAllStringFunc(row[1:len(row)-1], func(name string) string {
			if name == "@tenant" {
				return name
			}
			return "@" + prefix + name[1:]
		})
		for _, d := range declared[1:] {
			all = append(all, prefix+strings.TrimSpace(d))
		}
	}
	if shape == batched {
		shape = alone
	}
	f := render(strings.Replace(text, row, strings.Join(list, ", "), 1), strings.Join(all, ","), shape, true)
	for i, p := range f.params {
		if each := len(declared) - 1; p.arg > 0 {
			job := (p.arg - 1) / each
			f.params[i] = param{p.arg - job*each, func(jobs [][]Value, arg int) Value { return p.bind(jobs[min(job, len(jobs)-1):], arg) }}
		}
	}
	return f
}
