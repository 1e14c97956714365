package ledger

import (
	"errors"
	"testing"
	"time"
)

func FuzzCursor(f *testing.F) {
	good := newCursor(Receipt{ID: newID(), At: time.Now()}, time.Time{}).String()
	if _, err := parseCursor(good); err != nil {
		f.Fatal(err)
	}
	for _, seed := range []string{good, good[1:], good + "A", good[:9] + "\n" + good[9:], ""} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		c, err := parseCursor(s)
		if err != nil && !errors.Is(err, ErrInvalid) || err == nil && (c.String() != s || c.at().Year() > 10000) {
			t.Fatalf("%q gives %+v, %v", s, c, err)
		}
	})
}

func FuzzFilter(f *testing.F) {
	for _, seed := range []string{"24h", "106751d", "2026-03-01", "2026-03-01 10:00:00 02:00", "dedup", "100", "'"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, value string) {
		for _, name := range []string{"since", "disposition", "limit", "ok", "duplicate_of"} {
			var q Query
			err := q.Set(name, value)
			if changed := q != (Query{}); changed != (err == nil && value != "") {
				t.Fatalf("%s=%q gives %+v, %v", name, value, q, err)
			}
		}
	})
}
