package main

import (
	"bufio"
	"cmp"
	"encoding/csv"
	"encoding/json"
	"slices"
	"strings"
)

type format string

const (
	asTable format = "table"
	asJSONL format = "jsonl"
	asCSV   format = "csv"
)

func parseFormat(name string) (format, error) {
	switch f := cmp.Or(format(strings.ToLower(name)), asTable); f {
	case asTable, asJSONL, asCSV:
		return f, nil
	default:
		return "", usagef("--format must be table, jsonl or csv, not %q", name)
	}
}

// layout says how a T is laid out: as a table for people, and as CSV for
// programs. As JSON it is itself.
type layout[T any] struct{ table, csv columns[T] }

type columns[T any] struct {
	heading []string
	cells   func(T) []string
}

func (c columns[T]) rows(page []T, headed bool) (rows [][]string) {
	if headed {
		rows = append(rows, slices.Clone(c.heading))
	}
	for _, row := range page {
		rows = append(rows, c.cells(row))
	}
	return rows
}

// list prints rows a page at a time, and keeps none.
type list[T any] struct {
	out    *bufio.Writer
	format format
	layout layout[T]
	begun  bool
	table  table
}

func newList[T any](j *job, l layout[T]) *list[T] {
	return &list[T]{out: j.out, format: j.format, layout: l}
}

// print flushes each page, so that a failure later cuts no row in two.
func (l *list[T]) print(page ...T) error {
	first := !l.begun
	l.begun = true
	switch l.format {
	case asTable:
		l.table.print(l.out, l.layout.table.rows(page, first))
	case asCSV:
		rows := l.layout.csv.rows(page, first)
		for _, row := range rows {
			for i, cell := range row {
				row[i] = spreadsheetText(cell)
			}
		}
		if err := csv.NewWriter(l.out).WriteAll(rows); err != nil {
			return err
		}
	case asJSONL:
		for _, row := range page {
			if err := printJSON(l.out, row); err != nil {
				return err
			}
		}
	}
	return l.out.Flush()
}

const pageSize = 100

// eachPage hands up to limit of the rows that read gives to use, which is
// called at least once.
func eachPage[T any](j *job, limit int, use func(...T) error, read func(size int, cursor string) (rows []T, next string, err error)) error {
	for cursor := ""; ; {
		rows, next, err := read(min(limit, pageSize), cursor)
		if err != nil {
			return err
		}
		if err := use(rows...); err != nil {
			return err
		}
		j.progress.add(len(rows))
		if limit, cursor = limit-len(rows), next; limit == 0 || cursor == "" {
			return nil
		}
	}
}

func printJSON[T any](out *bufio.Writer, value T) error {
	line, err := json.Marshal(value)
	if err == nil {
		_, err = out.WriteString(inert(string(line)) + "\n")
	}
	return err
}

// table aligns columns without seeing every row first: a later page can widen them.
type table struct{ widths []int }

func (t *table) print(out *bufio.Writer, rows [][]string) {
	for _, row := range rows {
		for i, cell := range row {
			if i == len(t.widths) {
				t.widths = append(t.widths, 0)
			}
			row[i] = cmp.Or(inert(cell), "-")
			t.widths[i] = max(t.widths[i], width(row[i]))
		}
	}
	for _, row := range rows {
		var line strings.Builder
		for i, cell := range row {
			if line.WriteString(cell); i < len(row)-1 {
				line.WriteString(strings.Repeat(" ", t.widths[i]-width(cell)+2))
			}
		}
		_, _ = out.WriteString(line.String() + "\n") // Flush reports it
	}
}
