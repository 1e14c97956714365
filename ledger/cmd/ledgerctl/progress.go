package main

import (
	"fmt"
	"io"
	"sync/atomic"
	"time"
)

const (
	// redraw is also the delay that keeps quick work from showing anything.
	redraw    = 250 * time.Millisecond
	clearLine = "\r\x1b[K"
)

// progress is a line on the terminal that counts rows and seconds. The zero
// value shows nothing.
type progress struct {
	rows        atomic.Int64
	quit, ended chan struct{}
}

func (p *progress) add(rows int) { p.rows.Add(int64(rows)) }

func (p *progress) start(terminal io.Writer, doing string) {
	p.quit, p.ended = make(chan struct{}), make(chan struct{})
	go func() {
		defer close(p.ended)
		ticker := time.NewTicker(redraw)
		defer ticker.Stop()
		for began, drawn := time.Now(), false; ; drawn = true {
			select {
			case <-ticker.C:
				count := ""
				if rows := p.rows.Load(); rows > 0 {
					count = fmt.Sprintf(": %d", rows)
				}
				fmt.Fprintf(terminal, "%s%s%s (%v)", clearLine, doing, count, time.Since(began).Truncate(time.Second))
			case <-p.quit:
				if drawn {
					fmt.Fprint(terminal, clearLine)
				}
				return
			}
		}
	}()
}

// stop returns once the line is wiped.
func (p *progress) stop() {
	if p.quit != nil {
		close(p.quit)
		<-p.ended
		p.quit = nil
	}
}
