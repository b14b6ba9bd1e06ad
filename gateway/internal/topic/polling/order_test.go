package polling

import "testing"

func TestOnlyAListenersPublicationWaitsAndInVainOnlyOnce(t *testing.T) {
	b := &mailbox{topics: []string{"joined"}}
	expect := func(order Order, topic string, want bool) {
		t.Helper()
		r := request{Order: order, command: Command{Verb: Publish, Topic: []byte(topic)}}
		if got := b.early(r); got != want {
			t.Fatalf("early is %v", got)
		}
	}
	expect(SideBySide, "other", false)
	b.reader = readerKey{Number: 1}
	expect(InOrder, "other", false)
	expect(SideBySide, "joined", false)
	expect(SideBySide, "other", true)
	expect(graceOver, "other", false)
	expect(SideBySide, "third", false)
}
