package page

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/chiidem/idempotency/ledger"
)

const (
	day = 24 * time.Hour
	// Counting reads every receipt, so a broad chart is bounded in span and in time.
	broadSpan    = day
	chartTimeout = 2 * time.Second

	minBars, maxBars = 24, 60
	// Sizes are in hundredths of the chart. One receipt among thousands still shows.
	minHeight, fullHeight = 4.0, 80.0
)

// stacking is the order of a bar, from the bottom up.
var stacking = []ledger.Disposition{ledger.Applied, ledger.Dedup, ledger.Failed, ledger.Unknown, ledger.Conflict}

var steps = []step{
	{10 * time.Millisecond, "10 ms"}, {25 * time.Millisecond, "25 ms"},
	{100 * time.Millisecond, "100 ms"}, {250 * time.Millisecond, "250 ms"},
	{time.Second, "second"}, {5 * time.Second, "5 seconds"}, {15 * time.Second, "15 seconds"},
	{time.Minute, "minute"}, {5 * time.Minute, "5 minutes"}, {15 * time.Minute, "15 minutes"}, {30 * time.Minute, "30 minutes"},
	{time.Hour, "hour"}, {3 * time.Hour, "3 hours"}, {12 * time.Hour, "12 hours"},
	{day, "day"}, {7 * day, "week"}, {30 * day, "30 days"}, {365 * day, "365 days"},
}

type step struct {
	Length time.Duration
	Name   string
}

type chart struct {
	// Bounded says that the chart covers a day, where the list has no bound.
	Bounded bool
	// Totals counts every disposition, so that the reader can switch between them.
	Totals     []ledger.Count
	Step       step
	Start, End time.Time
	Peak       int64
	Bars       []bar
}

type bar struct {
	X, Width     float64
	Since, Until string
	Title        string
	Parts        []part
}

type part struct {
	Disposition ledger.Disposition
	Y, Height   float64
}

func (h Handler) chart(ctx context.Context, q ledger.Query) (*chart, error) {
	ctx, cancel := context.WithTimeout(ctx, chartTimeout)
	defer cancel()
	c := &chart{Bounded: q.Since.IsZero() && q.Key+q.EntityKey+q.PlanID+q.RequestID == "" && q.DuplicateOf == uuid.Nil}
	if c.Bounded {
		if q.Since = q.Until.Add(-broadSpan); q.Until.IsZero() {
			q.Since = time.Now().Add(-broadSpan)
		}
	}
	every := q
	every.Disposition = ""
	totals, err := h.Ledger.Counts(ctx, every, 0)
	if err != nil {
		return nil, err
	}
	var ends []time.Time
	for _, total := range stacked(totals) {
		c.Totals = append(c.Totals, total)
		if q.Disposition == "" || q.Disposition == total.Disposition {
			ends = append(ends, total.First, total.Last)
		}
	}
	if len(ends) == 0 {
		return c, nil
	}
	from, to := slices.MinFunc(ends, time.Time.Compare), slices.MaxFunc(ends, time.Time.Compare)
	// Receipts that arrive meanwhile would not be in the totals.
	q.Until = to.Add(time.Microsecond)
	if c.Bounded { // the axis is the day that the caption names
		from, to = q.Since, q.Since.Add(broadSpan)
	}
	for _, c.Step = range steps {
		if to.Sub(from) < c.Step.Length*(maxBars-1) {
			break
		}
	}
	counts, err := h.Ledger.Counts(ctx, q, c.Step.Length)
	if err != nil {
		return nil, err
	}
	c.draw(counts, from, to)
	return c, nil
}

func stacked(counts []ledger.Count) []ledger.Count {
	return slices.SortedFunc(slices.Values(counts), func(a, b ledger.Count) int {
		return slices.Index(stacking, a.Disposition) - slices.Index(stacking, b.Disposition)
	})
}

// draw lays out counts, which are oldest first, on an axis that covers from and to.
func (c *chart) draw(counts []ledger.Count, from, to time.Time) {
	if len(counts) == 0 {
		return
	}
	slotOf := func(t time.Time) int { return int(t.Sub(c.Start) / c.Step.Length) }
	c.Start = counts[0].Start
	for c.Start.After(from) {
		c.Start = c.Start.Add(-c.Step.Length)
	}
	slots := make([][]ledger.Count, max(minBars, slotOf(to)+1, slotOf(counts[len(counts)-1].Start)+1))
	sums := make([]int64, len(slots))
	for _, n := range stacked(counts) {
		slots[slotOf(n.Start)] = append(slots[slotOf(n.Start)], n)
		sums[slotOf(n.Start)] += n.Receipts
	}
	c.Peak = slices.Max(sums)
	c.End = c.Start.Add(time.Duration(len(slots)) * c.Step.Length)

	pitch := 100 / float64(len(slots))
	for i, slot := range slots {
		if len(slot) == 0 {
			continue
		}
		start := slot[0].Start
		b := bar{
			X: (float64(i) + 0.1) * pitch, Width: 0.8 * pitch,
			Since: start.Format(time.RFC3339Nano), Until: start.Add(c.Step.Length).Format(time.RFC3339Nano),
		}
		var words []string
		top := 100.0
		for _, n := range slot {
			height := minHeight + fullHeight*float64(n.Receipts)/float64(c.Peak)
			top -= height
			b.Parts = append(b.Parts, part{n.Disposition, top, height})
			words = append(words, fmt.Sprintf("%s %s", number(n.Receipts), n.Disposition))
		}
		b.Title = stamp(start) + ": " + strings.Join(words, ", ")
		c.Bars = append(c.Bars, b)
	}
}

// Label is a time on the axis, no finer than a bar. A short axis has its date once.
func (c *chart) Label(t time.Time) string {
	text := stamp(t)
	switch {
	case c.Step.Length >= day:
		return text[:len(time.DateOnly)]
	case c.Step.Length >= time.Minute:
		return text[:len("2006-01-02 15:04")]
	case c.Step.Length >= time.Second:
		text = text[:len(time.DateTime)]
	}
	if t.After(c.Start) {
		return text[len("2006-01-02 "):]
	}
	return text
}
