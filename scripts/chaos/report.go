package main

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"time"
)

// report is the counts of a run and the checker's verdict.
type report struct {
	took                                           time.Duration
	operations, answers, faults, mishaps, receipts tally
	effects                                        int
	followers                                      []*follower
	// violations has an entry for each promise that was broken.
	violations map[string]findings
}

type tally map[string]int

func newReport(h *history, faults tally, took time.Duration) *report {
	r := &report{
		took: took, faults: faults, mishaps: h.mishaps, effects: len(h.effects), followers: h.followers,
		operations: tally{}, answers: tally{}, receipts: tally{}, violations: map[string]findings{},
	}
	for _, op := range h.operations {
		if op.nested {
			r.operations[nested]++
			continue
		}
		r.operations[string(op.Mode)]++
		for _, a := range op.answers {
			r.answers[a.kind()]++
		}
	}
	for _, receipt := range h.receipts {
		r.receipts[string(receipt.Disposition)]++
	}
	for _, c := range checks {
		if found := c.run(h); len(found) > 0 {
			r.violations[c.promise] = found
		}
	}
	return r
}

const (
	nested    = "inside another"
	replayed  = "ok, replayed"
	takenOver = "ok, after a takeover"
)

func (a answer) kind() string {
	switch {
	case a.Replayed:
		return replayed
	case a.Takeover:
		return takenOver
	}
	return a.Code
}

const findingsShown = 5

func (r *report) print(w io.Writer) {
	r.operations.print(w, "operations")
	r.answers.print(w, "requests")
	r.faults.print(w, "faults")
	r.mishaps.print(w, "mishaps")
	r.receipts.print(w, "receipts")
	fmt.Fprintln(w)
	for _, f := range r.followers {
		fmt.Fprintf(w, "%9d went to %v, %d of them under load and through %d errors\n", len(f.receipts), f, f.live, f.outages)
	}
	fmt.Fprintf(w, "\n%9d effects in %.0f s\n\n", r.effects, r.took.Seconds())
	for _, c := range checks {
		found := r.violations[c.promise]
		if len(found) == 0 {
			fmt.Fprintf(w, "ok    %s\n", c.promise)
			continue
		}
		fmt.Fprintf(w, "FAIL  %s: %d violations\n", c.promise, len(found))
		for _, finding := range found[:min(len(found), findingsShown)] {
			fmt.Fprintf(w, "      %s\n", finding)
		}
	}
}

func (t tally) total() (sum int) {
	for _, n := range t {
		sum += n
	}
	return sum
}

func (t tally) print(w io.Writer, title string) {
	fmt.Fprintf(w, "\n%9d %s\n", t.total(), title)
	for _, kind := range slices.Sorted(maps.Keys(t)) {
		fmt.Fprintf(w, "%9d   %s\n", t[kind], kind)
	}
}
