package loop

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"
)

// outputOnly returns a loop that can queue output, but has no sockets.
func outputOnly(clients int) (*Loop, []*Conn) {
	l := &Loop{gathered: make(map[run]output)}
	conns := make([]*Conn, clients)
	for i := range conns {
		conns[i] = &Conn{loop: l, phase: phaseSocket}
	}
	return l, conns
}

func TestConnectionsThatGetTheSameMessagesShareRunsAndCopies(t *testing.T) {
	const publications, clients, size = 1000, 600, 150
	message := make([]byte, size)
	for name, c := range map[string]struct {
		groups int // of clients with the same output
		// envelope says which of a publication's two spans a client gets, or -1 for none.
		envelope func(publication, client int) int
	}{
		"one listener with another envelope": {2, func(_, client int) int { return 1 - min(client, 1) }},
		"compression on every other client":  {2, func(_, client int) int { return client % 2 }},
		"two topics in turn":                 {2, func(n, client int) int { return -((n + client) % 2) }},
		"five topics and two envelopes":      {10, func(n, client int) int { return client%2 - 2*min((n+client)%5, 1) }},
	} {
		t.Run(name, func(t *testing.T) {
			l, conns := outputOnly(clients)
			for n := range publications {
				spans := [2]Span{l.Raw(message), l.Raw(message)}
				for i, conn := range conns {
					if e := c.envelope(n, i); e >= 0 {
						conn.Queue(spans[e])
					}
				}
			}
			if len(l.runs) > 2*publications*c.groups/spansPerPage {
				t.Errorf("%d runs for %d publications", len(l.runs), publications)
			}
			for _, conn := range conns {
				conn.takeOutput()
			}
			if len(l.gathered) != c.groups || len(l.gather) > 2*publications*size {
				t.Errorf("%d copies of %d bytes in all, for %d groups", len(l.gathered), len(l.gather), c.groups)
			}
		})
	}
}

func TestSharedRunsGiveEachConnectionItsOwnOutput(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	l, conns := outputOnly(64)
	for range 50 { // flushes, with the cache left as it is
		want := make([][]byte, len(conns))
		for n := range random.IntN(400) {
			message := fmt.Append(nil, n, bytes.Repeat([]byte{'.'}, random.IntN(20)))
			span, topic, odd := l.Raw(message), random.IntN(4), random.IntN(20*len(conns))
			for i, c := range conns {
				if (i>>topic&1 == 1) != (i == odd) {
					c.Queue(span)
					want[i] = append(want[i], message...)
				}
			}
		}
		for i, c := range conns {
			if got, _ := c.takeOutput(); !bytes.Equal(got, want[i]) {
				t.Fatalf("connection %d gets %.60q, want %.60q", i, got, want[i])
			}
		}
		clear(l.gathered)
		l.arena, l.pages, l.spansLeft, l.runs, l.gather = l.arena[:0], nil, 0, l.runs[:0], l.gather[:0]
	}
}
