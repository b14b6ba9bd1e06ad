package hub_test

import (
	"fmt"
	"io"
	"net/url"
	"strings"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// Each benchmark here sets an ordinary use beside the plainest case like it. The
// gateway is a process of its own, and the figure to compare is its CPU time.

func spawn(b *testing.B, flags ...string) *gt.Process {
	return gt.Spawn(b, b.TempDir(), append([]string{"--loops", "1", "--max-message-rate", "100000000", "--fsync", "interval",
		"--websocket-ping-interval", "1h"}, flags...)...)
}

// measure reports the gateway's CPU time for each of the units that one round does.
func measure(b *testing.B, g *gt.Process, units int, round func()) {
	const cpu = "process_cpu_seconds_total"
	round()
	before := g.Metric(cpu)
	for b.Loop() {
		round()
	}
	b.ReportMetric((g.Metric(cpu)-before)*1e9/float64(b.N*units), "gateway-ns/unit")
}

// client is a socket that reads without parsing.
type client struct{ *gt.Raw }

// open connects, sends messages and skips that many replies, which must be short.
func open(g *gt.Target, path string, replies int, messages ...string) client {
	c := client{g.Raw()}
	_ = c.SetDeadline(time.Time{})
	c.Send(gt.Handshake(path) + frames(messages...))
	c.Response()
	c.skip(replies)
	return c
}

func frames(messages ...string) string {
	var all strings.Builder
	for _, text := range messages {
		all.Write(masked(text))
	}
	return all.String()
}

func (c client) skip(messages int) {
	for range messages {
		header, err := c.Reader.Peek(2)
		if err == nil {
			_, err = c.Reader.Discard(2 + int(header[1]))
		}
		if err != nil {
			panic(err)
		}
	}
}

func subscriber(g *gt.Target, topics string) client {
	return open(g, "/signal", 1, `{"type":"subscribe","topics":[`+topics+`]}`, ping)
}

const (
	ping  = `{"type":"ping"}`
	burst = 1000
)

// publications returns a burst and a ping, as one write.
func publications(n int, topicOf func(i int) string) string {
	messages := make([]string, n, n+1)
	for i := range messages {
		messages[i] = fmt.Sprintf(`{"type":"publish","topic":%q,"data":"0123456789"}`, topicOf(i))
	}
	return frames(append(messages, ping)...)
}

func always(int) string { return "a" }

// BenchmarkBurst's unit is a delivery.
func BenchmarkBurst(b *testing.B) {
	const subscribers = 4000
	for _, c := range []struct {
		name    string
		topics  [2]string // of every other subscriber
		topicOf func(i int) string
		each    int // publications that reach a subscriber
		stream  bool
	}{
		{"one topic", [2]string{`"a"`, `"a"`}, always, burst, false},
		{"one topic and an event stream", [2]string{`"a"`, `"a"`}, always, burst, true},
		{"topic after topic", [2]string{`"a"`, `"b"`}, func(i int) string { return "ab"[2*i/burst:][:1] }, burst / 2, false},
		{"alternating topics", [2]string{`"a"`, `"b"`}, func(i int) string { return "ab"[i%2:][:1] }, burst / 2, false},
		{"alternating topics that all have", [2]string{`"a","b"`, `"a","b"`}, func(i int) string { return "ab"[i%2:][:1] }, burst, false},
	} {
		b.Run(c.name, func(b *testing.B) {
			g := spawn(b)
			var all []client
			for i := range subscribers {
				all = append(all, subscriber(g.Target, c.topics[i%2]))
			}
			if c.stream {
				stream := g.Raw()
				_ = stream.SetDeadline(time.Time{})
				stream.Send("GET /events?topic=a HTTP/1.1\r\nHost: test\r\n\r\n")
				go func() { _, _ = io.Copy(io.Discard, stream) }()
				g.AwaitMetric("signalbox_subscriptions", subscribers+1)
			}
			sender, write := open(g.Target, "/signal", 0), publications(burst, c.topicOf)
			measure(b, g, subscribers*c.each, func() {
				sender.Send(write)
				sender.skip(1)
				for _, s := range all {
					s.skip(c.each)
				}
			})
		})
	}
}

// BenchmarkQueuedBurst's unit is a delivery. Publications from another loop or from
// a history reach a loop as tasks, and should need no more sends than those of one read.
func BenchmarkQueuedBurst(b *testing.B) {
	const subscribers, messages = 6000, 300
	for _, flag := range []string{"--loops=1", "--loops=2", "--history=a"} {
		b.Run(flag[2:], func(b *testing.B) {
			g := spawn(b, flag)
			var all []client
			for range subscribers {
				all = append(all, subscriber(g.Target, `"a"`))
			}
			sender, write := open(g.Target, "/signal", 0), publications(messages, always)
			measure(b, g, subscribers*messages, func() {
				sender.Send(write)
				sender.skip(1)
				for _, s := range all {
					s.skip(messages)
				}
			})
		})
	}
}

// BenchmarkPatterns' unit is a publication to one subscriber, beside 1,000 patterns that do not match.
// The publications go round 20,000 topics.
func BenchmarkPatterns(b *testing.B) {
	const topics = 20 * burst
	topicOf := func(i int) string { return fmt.Sprint("chat.room.username", i) }
	for _, shape := range []string{
		"", "*.user%d", "user%d.*", "*user%d*", "chat.*.user%d",
		"*[%d][!]", "[%d]*", "*[%d][!]*", "*[%d]*[A-Z]*", "?*[a-z]??[%d]?[!]*?", "*[%d]*[a-z]*",
	} {
		b.Run("shape="+shape, func(b *testing.B) {
			g := spawn(b, "--max-head-bytes", "100000", "--max-subscriptions", fmt.Sprint(topics))
			if query := (url.Values{}); shape != "" {
				for i := range 1000 {
					query.Add("pattern", fmt.Sprintf(shape, i))
				}
				gt.OpenStream(b, "http://"+g.Admins[0]+"/api/events?"+query.Encode())
			}
			var subscribes, writes []string
			for i := range topics {
				subscribes = append(subscribes, fmt.Sprintf(`{"type":"subscribe","topics":[%q]}`, topicOf(i)))
			}
			for first := 0; first < topics; first += burst {
				writes = append(writes, publications(burst, func(i int) string { return topicOf(first + i) }))
			}
			reader, sender := open(g.Target, "/signal", 1, append(subscribes, ping)...), open(g.Target, "/signal", 0)
			measure(b, g, topics, func() {
				for _, write := range writes {
					sender.Send(write)
					sender.skip(1)
					reader.skip(burst)
				}
			})
		})
	}
}

// BenchmarkJoinAndLeave's unit is a peer's join and leave in a topic with one
// listener. Neither may cost more for the members who are not told.
func BenchmarkJoinAndLeave(b *testing.B) {
	for _, members := range []int{0, 10_000} {
		for _, presence := range []string{"none", "a"} {
			b.Run(fmt.Sprintf("members=%d,presence=%s", members, presence), func(b *testing.B) {
				g := spawn(b, "--presence", presence)
				for range members {
					subscriber(g.Target, `"a"`)
				}
				const join, leave = `{"type":2,"topic":"a"}`, `{"type":3,"topic":"a"}`
				listener, peer := open(g.Target, "/peers?presence=1", 1, join), open(g.Target, "/peers", 0)
				write := strings.Repeat(frames(join, leave), burst)
				measure(b, g, burst, func() {
					peer.Send(write)
					peer.skip(2 * burst)
					listener.skip(2 * burst)
				})
			})
		}
	}
}

// BenchmarkBurstToMailboxes reports the longest that another client of the same
// loop waits for a pong meanwhile. Its unit is a delivery.
func BenchmarkBurstToMailboxes(b *testing.B) {
	const pollers, messages = 2000, 1400
	g := spawn(b, "--max-pending-bytes", "200000")
	for i := range pollers {
		gt.Poller{Target: g.Target, ID: fmt.Sprint(i)}.Post(`{"type":"subscribe","topics":["a"]}`)
	}
	sender, other, write := open(g.Target, "/signal", 0), open(g.Target, "/signal", 0), publications(messages, always)
	var longest time.Duration
	measure(b, g, pollers*messages, func() {
		done := make(chan struct{})
		go func() {
			sender.skip(1)
			close(done)
		}()
		sender.Send(write)
		for {
			start := time.Now()
			other.Send(frames(ping))
			other.skip(1)
			longest = max(longest, time.Since(start))
			select {
			case <-done:
				return
			default:
			}
		}
	})
	b.ReportMetric(longest.Seconds()*1000, "longest-wait-ms")
}
