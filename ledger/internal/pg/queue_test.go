package pg

import (
	"errors"
	"testing"
	"time"
)

// A pool that is never started stands still, as behind a stalled database.
func TestAFullQueueRefusesAtOnce(t *testing.T) {
	p, s := newPool(nil, Config{Timeout: time.Minute}), new(Statement[struct{}])
	var last *Job[struct{}]
	for range maxWaiting {
		last = s.Start(p, "key")
	}
	select {
	case <-last.done:
		t.Fatalf("a job that had room ended with %v", last.err)
	default:
	}
	if _, err := s.Do(t.Context(), p, "key"); !errors.Is(err, errQueueFull) || InDoubt(err) {
		t.Fatalf("got %v, want a certain %v", err, errQueueFull)
	}
}
