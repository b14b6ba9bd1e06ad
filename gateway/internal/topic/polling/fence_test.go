package polling

import (
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

func newRegistry() *Registry {
	o := &Registry{Options: Options{Protocol: Protocol{Pong: `{"type":"pong"}`}}, opened: time.Now()}
	o.encoders.New = func() any { return &encoder{envelope: new(countingEnvelope), known: map[runKey]encodedRun{}} }
	return o
}

func TestATicketIsVoidOnceALaterRequestHasBeenServed(t *testing.T) {
	b := new(mailbox)
	expect := func(given ticket, valid bool) {
		t.Helper()
		if err := b.useTicket(given); (err == nil) != valid {
			t.Fatalf("ticket %v gave %v", given, err)
		}
	}
	first, second := b.drawTicket(), b.drawTicket()
	expect(second, true)
	expect(first, false)
	expect(second, false)

	overtaken := b.drawTicket()
	expect(ticket{}, true) // a request that came straight to the owner
	expect(overtaken, false)

	foreign := b.drawTicket()
	foreign.Mailbox++
	expect(foreign, false)
	expect(b.drawTicket(), true)
}

func TestTheCursorMovesOnlyForAConfirmedOffer(t *testing.T) {
	b := &mailbox{registry: newRegistry(), state: stateOpen, cursor: 10, lastID: 11, entries: []entry{{11, pongMark}}}
	poll := func(receipt uint64) (Batch, error) { return b.read(&request{Size: pageSize, Receipt: receipt}) }
	expectPong := func(receipt uint64, notice string) {
		t.Helper()
		if batch, err := poll(receipt); err != nil || batch.Messages == nil || batch.Notice != notice {
			t.Fatalf("got %+v, %v", batch, err)
		}
	}
	expectPong(1, "")
	if _, err := poll(2); !errors.Is(err, errRetry) {
		t.Fatalf("a poll during an offer gave %v", err)
	}
	b.settle(1, 0)
	expectPong(3, "")

	b.pending.offer.at -= offerTimeout // its node was never heard of again
	expectPong(4, noticeRepeat)
	b.settle(4, 11)
	if batch, err := poll(5); err != nil || !batch.Empty() {
		t.Fatalf("after the confirmation got %+v, %v", batch, err)
	}
}

func TestALossAndAPossibleRepeatAreBothReported(t *testing.T) {
	for lossNotice, b := range map[string]*mailbox{
		noticeGap:      {entries: []entry{{11, gapMark}, {12, pongMark}}},
		noticeNoReplay: {entries: []entry{{12, pongMark}}, loss: &loss{UpTo: 11, Notice: noticeNoReplay}},
	} {
		b.registry, b.state, b.cursor, b.lastID = newRegistry(), stateOpen, 10, 12
		if batch, err := b.read(&request{Size: pageSize, Receipt: 1}); err != nil || batch.Notice != lossNotice {
			t.Fatalf("got %+v, %v", batch, err)
		}
		b.pending.offer.at -= offerTimeout // nobody knows whether the client got that batch
		batch, err := b.read(&request{Size: pageSize, Receipt: 2})
		if err != nil || !strings.Contains(batch.Notice, lossNotice) || !strings.Contains(batch.Notice, "come twice") {
			t.Errorf("got %q, %v", batch.Notice, err)
		}
	}
}

func TestAnAdoptionWarnsOfRepeatsOnceEvenAfterALossAndAMove(t *testing.T) {
	first := &mailbox{cursor: 10, lastID: 12, loss: &loss{AdoptedAt: 11}}
	first.lose(12, noticeNoReplay)
	b := &mailbox{registry: newRegistry(), state: stateOpen}
	b.inherit(&contents{LastID: first.lastID, Cursor: first.cursor, Loss: *first.loss}, nil, false)
	for after, want := range map[uint64]string{3: noticeNoReplay + noticeAlsoRepeat, 11: noticeNoReplay, 12: ""} {
		if batch, err := b.read(&request{After: after, Size: pageSize}); err != nil || batch.Notice != want {
			t.Errorf("after %d got %q, %v; want %q", after, batch.Notice, err, want)
		}
	}
}

func TestANoticeComesWhereTheGapIs(t *testing.T) {
	entries := []entry{{11, pongMark}, {12, gapMark}, {13, gapMark}, {14, pongMark}}
	b := &mailbox{registry: newRegistry(), state: stateOpen, cursor: 10, lastID: 14, entries: entries}
	for _, want := range []Batch{{ID: 11, More: true}, {ID: 14, Notice: noticeGap}} {
		want.Messages = []byte(`[{"type":"pong"}]`)
		if got, err := b.read(&request{Size: pageSize}); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, %v; want %+v", got, err, want)
		}
	}
}

func TestEntriesSurviveAMove(t *testing.T) {
	p := &hub.Publication{Topic: []byte("t"), Counted: 2, Origin: 1 << 63, Serial: 4, Offset: 5}
	p.Unpack(hub.Packed{
		SenderID: 1, Info: []byte(`{"user":"ann","client":"1","conn_info":{}}`), Binary: []byte{0xff}, Fields: [3][]byte{[]byte(`,"data":1`)},
	})
	entries := []entry{{1 << 52, pongMark}, {1<<52 + 1, gapMark}, {1<<52 + 2, hub.NewRun(p)}}
	data := encodeEntries(entries)
	if got, ok := decodeEntries(data); !ok || !reflect.DeepEqual(got, entries) || got[1].Run != gapMark {
		t.Fatalf("got %+v, %v", got, ok)
	}
	burst := []entry{{8, &hub.Run{Publications: []*hub.Publication{p, p}}}}
	if got, _ := decodeEntries(encodeEntries(burst)); !reflect.DeepEqual(got, []entry{{7, hub.NewRun(p)}, {8, hub.NewRun(p)}}) {
		t.Fatalf("a run came as %+v", got)
	}
	if _, ok := decodeEntries(data[:len(data)-1]); ok {
		t.Fatal("entries that were cut short were accepted")
	}
}

func TestABatchWaitsForTheLeastOfItsDelaysAndNotWithAPong(t *testing.T) {
	short, long := &hub.Publication{Delay: time.Second}, &hub.Publication{Delay: time.Minute}
	entries := []entry{{1, pongMark}, {3, hub.NewRun(long, short)}, {4, hub.NewRun(long)}}
	b := &mailbox{registry: newRegistry(), state: stateOpen, lastID: 4, entries: entries}
	for after, want := range []time.Duration{0, time.Second, time.Second, time.Minute} {
		var batch Batch
		b.fill(&batch, nil, uint64(after), pageSize)
		if batch.Delay != want {
			t.Errorf("after %d got %+v", after, batch)
		}
	}
}
