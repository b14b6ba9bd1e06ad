package main

import (
	"io"
	"log/slog"
	"sync"
	"time"
)

const (
	// logQueueBytes bounds the lines that wait for standard error.
	logQueueBytes = 1 << 20
	// logFlushTimeout is how long they may hold up the exit.
	logFlushTimeout = 2 * time.Second
)

type logFlags struct {
	Format string `group:"Logs (on standard error)" flag:"log-format" as:"log-format" default:"text" help:"text or json."`
	Level  string `flag:"log-level" as:"log-level" default:"info" help:"debug, info, warn or error."`
}

// open returns a logger that never waits for out, and a function that ends it.
func (f *logFlags) open(out io.Writer) (log *slog.Logger, flush func()) {
	var level slog.Level
	_ = level.UnmarshalText([]byte(f.Level)) // the flag takes only levels
	logTo := func(w io.Writer) *slog.Logger {
		if f.Format == "json" {
			return slog.New(slog.NewJSONHandler(w, &slog.HandlerOptions{Level: level}))
		}
		return slog.New(slog.NewTextHandler(w, &slog.HandlerOptions{Level: level}))
	}
	q := &logQueue{wake: make(chan struct{}, 1)}
	stop, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for last := false; !last; {
			select {
			case <-q.wake:
			case <-stop:
				last = true
			}
			lines, dropped := q.take()
			if len(lines) > 0 {
				_, _ = out.Write(lines) // there is nowhere to report a failure
			}
			if dropped > 0 {
				logTo(out).Error("log lines were dropped, as standard error was not read in time", "lines", dropped)
			}
		}
	}()
	return logTo(q), func() {
		close(stop)
		select {
		case <-stopped:
		case <-time.After(logFlushTimeout):
		}
	}
}

// logQueue takes whole lines from any goroutine, event loops included.
type logQueue struct {
	wake chan struct{}

	mu      sync.Mutex
	lines   []byte
	dropped int
}

func (q *logQueue) Write(line []byte) (int, error) {
	q.mu.Lock()
	if len(q.lines)+len(line) <= logQueueBytes {
		q.lines = append(q.lines, line...)
	} else {
		q.dropped++
	}
	q.mu.Unlock()
	select {
	case q.wake <- struct{}{}:
	default:
	}
	return len(line), nil
}

func (q *logQueue) take() (lines []byte, dropped int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	lines, dropped = q.lines, q.dropped
	q.lines, q.dropped = nil, 0
	return lines, dropped
}
