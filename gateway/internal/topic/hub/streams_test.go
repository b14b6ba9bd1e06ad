package hub_test

import (
	"bytes"
	"fmt"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// stream opens a signalling stream that is subscribed to topics.
func stream(g *gt.Target, id int, topics string) client {
	p, c := gt.Poller{Target: g, ID: fmt.Sprint(id)}, client{g.Raw()}
	p.Post(`{"type":"subscribe","topics":[` + topics + `]}`)
	_ = c.SetDeadline(time.Time{})
	c.Send("GET " + p.Path() + " HTTP/1.1\r\nHost: test\r\nAccept: text/event-stream\r\n\r\n")
	c.skipObjects(1) // its position
	return c
}

// skipObjects is skip for a stream, whose messages must have no object inside.
func (c client) skipObjects(n int) {
	for n > 0 {
		if _, err := c.Reader.Peek(1); err != nil {
			panic(err)
		}
		data, _ := c.Reader.Peek(c.Reader.Buffered())
		n -= bytes.Count(data, []byte("}"))
		_, _ = c.Reader.Discard(len(data))
	}
}

// BenchmarkBurstToStreams sets signalling streams beside signalling sockets. Its unit is a delivery.
func BenchmarkBurstToStreams(b *testing.B) {
	const subscribers = 2000
	for _, c := range []struct {
		name    string
		topics  [2]string // of every other subscriber
		topicOf func(i int) string
		each    int // publications that reach a subscriber
	}{
		{"one topic", [2]string{`"a"`, `"a"`}, always, burst},
		{"alternating topics", [2]string{`"a"`, `"b"`}, func(i int) string { return "ab"[i%2:][:1] }, burst / 2},
	} {
		run := func(b *testing.B, subscribe func(g *gt.Target, i int) client, skip func(client, int)) {
			g := spawn(b)
			var all []client
			for i := range subscribers {
				all = append(all, subscribe(g.Target, i))
			}
			sender, write := open(g.Target, "/signal", 0), publications(burst, c.topicOf)
			measure(b, g, subscribers*c.each, func() {
				sender.Send(write)
				sender.skip(1)
				for _, s := range all {
					skip(s, c.each)
				}
			})
		}
		b.Run(c.name+"/sockets", func(b *testing.B) {
			run(b, func(g *gt.Target, i int) client { return subscriber(g, c.topics[i%2]) }, client.skip)
		})
		b.Run(c.name+"/streams", func(b *testing.B) {
			run(b, func(g *gt.Target, i int) client { return stream(g, i, c.topics[i%2]) }, client.skipObjects)
		})
	}
}
