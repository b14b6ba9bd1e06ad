package polling

import (
	"errors"
	"testing"
	"time"
)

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
	b := &mailbox{registry: &Registry{opened: time.Now()}, state: stateOpen, cursor: 10, lastID: 11, entries: []entry{{ID: 11}}}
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
