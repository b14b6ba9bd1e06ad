// Package webhook tells a back end of users who come and go. Events wait in a
// bounded queue in memory. One goroutine posts them in batches and in order,
// signed as the Standard Webhooks specification says.
package webhook

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	mathrand "math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth/outbound"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
	"github.com/signalbox-gateway/signalbox/gateway/internal/wait"
)

const (
	// batchBytes keeps a body under the 100 kB that Express takes by default.
	batchBytes = 64 << 10
	// linger is how long an event waits for others to share its batch.
	linger = 100 * time.Millisecond

	firstRetryDelay   = 250 * time.Millisecond
	longestRetryDelay = 15 * time.Second
)

// Options configures a Sender.
type Options struct {
	config.Webhook
	// Node names this run of the gateway in each batch.
	Node string
	// Users bounds one user's part of the queue.
	Users *limit.Users
	// Timeout bounds one attempt. A batch that still fails after RetryFor is dropped, so that one
	// which the receiver will never take does not hold up the rest.
	Timeout, RetryFor time.Duration

	Log     *slog.Logger
	Metrics *metrics.Registry
}

// Sender queues and delivers events. It is safe for concurrent use.
type Sender struct {
	Options
	secrets Secrets
	client  *outbound.Client

	delivered, dropped, failures prometheus.Counter

	wake    chan struct{}
	running sync.WaitGroup

	// The stages of a stop, each of which includes the one before.
	hurried, closing, ctx context.Context
	hurry, finish, abort  context.CancelFunc

	mu    sync.Mutex
	queue []batch
	bytes int // of the queue, and of the batch being delivered
	lost  int // events dropped after the last batch in the queue
}

type batch struct {
	events []byte // JSON objects, each before a comma
	count  int
	lost   int // events dropped just before or among these
	// charges has each user's bytes among events.
	charges map[*limit.Account]int
}

// New checks o, and returns nil without a URL.
func New(o Options) (*Sender, error) {
	if o.URL == "" && o.Secret != "" {
		return nil, errors.New("--webhook-secret needs --webhook-url")
	}
	if o.URL == "" {
		return nil, nil
	}
	target, badURL := outbound.Parse("--webhook-url", o.URL)
	secrets, badSecret := ParseSecrets(o.Secret)
	if err := cmp.Or(badURL, badSecret); err != nil {
		return nil, err
	}
	outcomes := o.Metrics.CounterVec("webhook_events_total", "Events for the webhook that were delivered or dropped.", "outcome")
	s := &Sender{
		Options: o, secrets: secrets, wake: make(chan struct{}, 1),
		delivered: outcomes.WithLabelValues("delivered"), dropped: outcomes.WithLabelValues("dropped"),
		failures: o.Metrics.Counter("webhook_failures_total", "Attempts to deliver a batch that failed."),
	}
	o.Metrics.GaugeFunc("webhook_queue_bytes", "Events that wait for the webhook.", func() int64 {
		s.mu.Lock()
		defer s.mu.Unlock()
		return int64(s.bytes)
	})
	s.ctx, s.abort = context.WithCancel(context.Background())
	s.closing, s.finish = context.WithCancel(s.ctx)
	s.hurried, s.hurry = context.WithCancel(s.closing)
	s.client = outbound.New(s.ctx, target, 1, o.Timeout)
	_, _ = eventJSON.Marshal(new(Event)) // or sonic would compile the encoder on an event loop
	return s, nil
}

// Start delivers events until Close.
func (s *Sender) Start() { s.running.Go(s.run) }

// Send queues an event, or drops it if the queue is full. It never blocks.
func (s *Sender) Send(e Event) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e.Time = time.Now().UTC().Format("2006-01-02T15:04:05.000Z")
	if text, err := eventJSON.Marshal(&e); err != nil || s.bytes+len(text) >= s.MaxBytes {
		s.lost++
		s.dropped.Inc()
	} else {
		s.enqueue(e.User, append(text, ','))
	}
	wait.Wake(s.wake)
}

// enqueue adds an event to the last batch or a new one, or drops it if its user has their share of the queue. mu is held.
func (s *Sender) enqueue(user string, event []byte) {
	if n := len(s.queue); n == 0 || len(s.queue[n-1].events)+len(event) > batchBytes || s.lost > 0 {
		s.queue, s.lost = append(s.queue, batch{lost: s.lost, charges: map[*limit.Account]int{}}), 0
	}
	last := &s.queue[len(s.queue)-1]
	account, err := s.Users.Take(user, limit.WebhookEvents, len(event), s.MaxBytes)
	if err != nil {
		last.lost++ // s.lost would start a new batch for each event of the other users
		s.dropped.Inc()
		return
	}
	last.events, last.count = append(last.events, event...), last.count+1
	last.charges[account] += len(event)
	s.bytes += len(event)
}

// Hurry is for a node that has begun to stop. From then on a failed batch is repeated without the long pauses.
func (s *Sender) Hurry() { s.hurry() }

// Close goes on delivering for at most the given time, and drops what is left then. No event may come after it.
func (s *Sender) Close(within time.Duration) {
	s.finish()
	defer time.AfterFunc(within, s.abort).Stop()
	s.running.Wait()
	s.abort()
}

func (s *Sender) run() {
	abandoned := 0
	for closed := false; !closed; {
		select {
		case <-s.wake:
			wait.Sleep(s.closing, linger)
		case <-s.closing.Done():
			closed = true
		}
		for b, ok := s.take(); ok; b, ok = s.take() {
			delivered := s.deliver(b)
			s.settle(b, delivered)
			if !delivered && s.ctx.Err() != nil {
				abandoned += b.count
			}
		}
	}
	if abandoned > 0 {
		s.Log.Warn("stopping with events that --webhook-url has not taken", "events", abandoned)
	}
}

// take returns the next batch. A loss with no event after it is told in an empty one.
func (s *Sender) take() (b batch, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.queue) == 0 {
		b.lost, s.lost = s.lost, 0
		return b, b.lost > 0 && s.ctx.Err() == nil
	}
	b = s.queue[0]
	s.queue = slices.Delete(s.queue, 0, 1)
	return b, true
}

func (s *Sender) settle(b batch, delivered bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.bytes -= len(b.events)
	for account, size := range b.charges {
		account.Add(limit.WebhookEvents, -size)
	}
	if delivered {
		s.delivered.Add(float64(b.count))
		return
	}
	s.dropped.Add(float64(b.count))
	if len(s.queue) > 0 {
		s.queue[0].lost += b.lost + b.count
	} else {
		s.lost += b.lost + b.count
	}
}

// deliver repeats a batch with the same id and body, by which the receiver can tell a repeat.
func (s *Sender) deliver(b batch) bool {
	id, body := "msg_"+rand.Text(), s.body(b)
	start := time.Now()
	for delay := firstRetryDelay; s.ctx.Err() == nil; delay = min(2*delay, longestRetryDelay) {
		err := s.post(id, body)
		if err == nil {
			if delay > firstRetryDelay {
				s.Log.Info("--webhook-url takes events again")
			}
			return true
		}
		s.failures.Inc()
		if delay == firstRetryDelay && s.ctx.Err() == nil {
			s.Log.Warn("cannot deliver events to --webhook-url; trying again", "cause", err)
		}
		if time.Since(start) > s.RetryFor {
			s.Log.Error("dropping events that --webhook-url has not taken", "events", b.count, "tried", s.RetryFor, "cause", err)
			break
		}
		pause := delay/2 + mathrand.N(delay/2)
		wait.Sleep(s.ctx, min(pause, firstRetryDelay))
		wait.Sleep(s.hurried, pause-firstRetryDelay)
	}
	return false
}

func (s *Sender) body(b batch) []byte {
	events := bytes.TrimSuffix(b.events, []byte(","))
	return fmt.Appendf(nil, `{"node":%s,"dropped":%d,"events":[%s]}`, jsonscan.AppendString(nil, s.Node), b.lost, events)
}

func (s *Sender) post(id string, body []byte) error {
	timestamp := strconv.FormatInt(time.Now().Unix(), 10)
	_, err := s.client.Do(s.ctx, http.MethodPost, body,
		outbound.Field{Name: "Content-Type", Value: "application/json"},
		outbound.Field{Name: "Webhook-Id", Value: id},
		outbound.Field{Name: "Webhook-Timestamp", Value: timestamp},
		outbound.Field{Name: "Webhook-Signature", Value: s.secrets.sign(id, timestamp, body)})
	return err
}
