package history

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// corrupt changes one bit of a text in each file that has it.
func corrupt(t *testing.T, paths []string, text string) {
	t.Helper()
	for _, path := range paths {
		data, err := os.ReadFile(path)
		must(t, err)
		data[bytes.Index(data, []byte(text))] ^= 1
		must(t, os.WriteFile(path, data, 0o600))
	}
}

// onlyIn reports whether a text is in a stream's files, and in no others.
func onlyIn(dir, stream, text string) bool {
	paths := filesWith(dir, text)
	elsewhere := func(path string) bool { return !strings.Contains(path, "/streams/"+stream+"/") }
	return len(paths) > 0 && !slices.ContainsFunc(paths, elsewhere)
}

// recovers reports what a Centrifuge client is told that subscribes at a position.
func (n node) recovers(topic, epoch string, offset int) bool {
	n.t.Helper()
	s := n.Dial("/connection/websocket")
	s.Send(`{"id":1,"connect":{}}`)
	s.Read()
	s.Send(`{"id":2,"subscribe":{"channel":%q,"recover":true,"epoch":%q,"offset":%d}}`, topic, epoch, offset)
	reply := gt.Decode[struct{ Subscribe *struct{ Recovered bool } }](s)
	if reply.Subscribe == nil {
		n.t.Fatal("the subscription was refused")
	}
	return reply.Subscribe.Recovered
}

// expectGap checks that a stream has a gap before it has the publication with the given data.
func expectGap(t *testing.T, stream *gt.Stream, topic, before string) {
	t.Helper()
	for event := stream.Next(); event.Name != "gap"; event = stream.Next() {
		if event.Data == item(topic, before) {
			t.Fatalf("the stream got to %q with no gap", before)
		}
	}
}

func TestEveryReaderIsToldOfACorruptRecord(t *testing.T) {
	t.Parallel()
	const victim = "the publication that is damaged"
	// The first reader meets the damage, and the others may only hear of it.
	readers := map[string]func(t *testing.T, g node, epoch, id string){
		"history": func(t *testing.T, g node, _, _ string) {
			for _, query := range []string{"", "after=1", "reverse=true"} {
				if p := g.read("t", query); p.Complete {
					t.Errorf("?%s is complete: %+v", query, p)
				}
			}
		},
		"events": func(t *testing.T, g node, _, id string) {
			expectGap(t, g.Stream("/events?topic=t", "Last-Event-ID", id), "t", "after")
		},
		"centrifuge": func(t *testing.T, g node, epoch, _ string) {
			if g.recovers("t", epoch, 1) {
				t.Error("the client has recovered")
			}
		},
	}
	for place, stream := range map[string]string{"log": logStream, "page": pageStream} {
		for name, read := range readers {
			t.Run(place+"/"+name, func(t *testing.T) {
				t.Parallel()
				dir := t.TempDir()
				g := current(t).start(t, dir, "--history=*")
				live := g.Stream("/events?topic=t")
				g.publish("t", "before")
				id, epoch := live.Next().ID, g.read("t", "").Epoch
				live.Close()
				g.publish("t", victim)
				g.publish("t", "after")
				gt.Eventually(t, "the publication is in "+stream, func() bool {
					if stream == pageStream {
						g.send(traffic{prefix: "filler", topics: 1, size: 4000, array: 500, callers: 1}, 500)
					}
					return onlyIn(dir, stream, victim)
				})
				g.stop()
				corrupt(t, filesWith(dir, victim), victim)

				g = current(t).start(t, dir, "--history=*")
				read(t, g, epoch, id)
				g.publish("t", "new")
				if p := g.read("t", "reverse=true&limit=1"); p.Publications[0].Data != "new" || (p.Epoch == epoch && p.Offset != 4) {
					t.Errorf("the topic goes on with %+v", p)
				}
			})
		}
	}
}

func TestLastGivesAGapOnlyIfItAsksForWhatWasDropped(t *testing.T) {
	t.Parallel()
	g := current(t).start(t, t.TempDir(), "--history=*", "--history-size=10")
	for i := 1; i <= 25; i++ {
		g.publish("tokens", fmt.Sprint(i))
	}
	g.publish("whole", "1")

	for _, last := range []int{11, 100_000} {
		stream := g.Stream(fmt.Sprint("/events?topic=tokens&last=", last))
		expectGap(t, stream, "tokens", "16")
		stream.Expect(item("tokens", "16"))
	}
	g.Stream("/events?topic=tokens&last=10").Expect(item("tokens", "16"))
	g.Stream("/events?topic=whole&last=100000").Expect(item("whole", "1"))
}
