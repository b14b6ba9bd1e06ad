package polling

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// countingEnvelope writes only a publication's topic.
type countingEnvelope struct {
	hub.NoPresence
	calls int
}

func (e *countingEnvelope) AppendPublication(dst []byte, p *hub.Publication) []byte {
	e.calls++
	return append(dst, p.Topic...)
}

func TestAnEncoderEncodesARunOnceAndRemembersLittle(t *testing.T) {
	envelope := new(countingEnvelope)
	e := &encoder{envelope: envelope, known: map[runKey]encodedRun{}}
	a, b, c := &hub.Publication{Topic: []byte("a\n")}, &hub.Publication{Topic: []byte("b")}, &hub.Publication{Topic: []byte("c")}
	expect := func(want string, calls int, publications ...*hub.Publication) {
		t.Helper()
		if got := string(e.encode(publications)); got != want || envelope.calls != calls {
			t.Fatalf("got %.50q after %d calls, want %.50q after %d", got, envelope.calls, want, calls)
		}
	}
	expect(",a ,b", 2, a, b)
	expect(",c", 3, c)
	expect(",a ,b", 3, a, b)
	expect(",a ,c", 5, a, c)
	for i := range 100 {
		topic := fmt.Sprint(i, strings.Repeat("x", maxRemembered/10))
		expect(","+topic, 6+i, &hub.Publication{Topic: []byte(topic)})
	}
	if len(e.text) > 2*maxRemembered {
		t.Fatalf("it keeps %d bytes", len(e.text))
	}
	expect(",c", 106, c)
}

func TestUnsubscribingTakesOnlyItsTopicOutOfARun(t *testing.T) {
	kept, left := &hub.Publication{Topic: []byte("kept")}, &hub.Publication{Topic: []byte("left")}
	b := &mailbox{registry: newRegistry(), entries: []entry{{4, hub.NewRun(left, kept, left, kept)}, {5, pongMark}}}
	b.client.Roam(nil)
	for _, e := range b.entries {
		b.charge(e, +1)
	}
	b.discardPublications(func(p *hub.Publication) bool { return p == left })
	same := func(x, y entry) bool { return x.ID == y.ID && slices.Equal(x.Run.Publications, y.Run.Publications) }
	if !slices.EqualFunc(b.entries, []entry{{2, hub.NewRun(kept)}, {4, hub.NewRun(kept)}, {5, pongMark}}, same) {
		t.Fatalf("got %+v", b.entries)
	}
	if b.bytes != 3*entryWeight+2*kept.Size() {
		t.Fatalf("the mailbox counts %d bytes", b.bytes)
	}
	b.discard(func(entry) bool { return true })
	if all := b.registry.bytes.Load(); all != 0 {
		t.Fatalf("the node still counts %d bytes", all)
	}
}
