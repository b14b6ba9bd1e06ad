package centrifuge

import (
	"time"

	wire "github.com/signalbox-gateway/signalbox/codec/centrifuge"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/shard"
)

// SDKs wait five seconds for a reply, and replies share the link with missed
// publications. So those go out in windows that take about a second each, and a
// window waits for the client's receipt of the one before.
const (
	// replyBytes is the most missed publications in all of a reconnect's replies together.
	replyBytes = 8 << 10

	minWindow, maxWindow = 8 << 10, 4 << 20
	windowTime           = time.Second
	// receiptTimeout is how long a client that ignores ping frames is held up.
	receiptTimeout = 5 * time.Second

	// pageBytes is about the most that is read from the history at a time.
	pageBytes = 256 << 10
	// envelopeBytes is about what the protocol adds to a publication.
	envelopeBytes = 64
)

// pace is how fast a client that is catching up may be sent to.
type pace struct {
	window, sent int       // bytes
	asked        time.Time // for the receipt that has yet to come, or zero
	// timer runs while the next window waits for that receipt. Afterwards only the socket sets the pace.
	timer *time.Timer
}

func (p *pace) stopTimer() {
	if p != nil && p.timer != nil {
		p.timer.Stop()
		p.timer = nil
	}
}

func sizeOf(page history.Page) (bytes int) {
	for i := range page.Publications {
		bytes += page.Publications[i].Size() + envelopeBytes
	}
	return bytes
}

// resume returns the next page of what the client has missed. With the last page
// it subscribes, so that live publications follow with no gap or repeat. If
// something is missing and the client must have all, it fails instead.
func (s *session) resume(channel string, from *history.Position, maxBytes int, mustHaveAll bool) (history.Page, error) {
	srv := s.server
	if mustHaveAll && !srv.history.Read(channel, history.Query{Since: from}).Complete {
		return history.Page{}, errUnrecoverable
	}
	page, err := srv.history.Resume(channel, from, min(maxBytes, srv.limits.PendingBytes.Max/4), func() error {
		return srv.hub.Subscribe(&s.client, shard.Name{Text: channel})
	})
	if err == nil && mustHaveAll && !page.Complete { // trimmed since the check above
		s.unsubscribe(channel)
		err = errUnrecoverable
	}
	return page, err
}

// recover subscribes to a channel with a history. What the client has missed goes
// in the reply if it is little, and is otherwise left to catchUp.
func (s *session) recover(r *request, result *wire.SubscribeResult) error {
	if err := s.server.limits.Subscriptions.Check(len(s.special) + 1); err != nil {
		return err
	}
	if err := s.conn().CheckSubscriptions(1); err != nil {
		return err
	}
	page, err := s.firstPage(r)
	if err != nil {
		return err
	}
	result.Position = (*wire.Position)(&page.Head)
	result.Recovered = r.since != nil && page.Complete
	if !result.Recovered {
		return nil
	}
	// The client moves on from its own offset as it reads the publications.
	result.Position.Offset, result.Publications = r.since.Offset, publications(page.Publications)
	s.replied = uint16(min(int(s.replied)+sizeOf(page), replyBytes))
	if page.More {
		sub := s.specialOf(r.channel)
		sub.next, sub.joinLeave = new(page.Next), r.joinLeave
		if s.pace == nil {
			s.pace = &pace{window: minWindow}
		}
	}
	return nil
}

// firstPage is resume for the reply, except that it leaves the page empty if it would be too large.
func (s *session) firstPage(r *request) (history.Page, error) {
	if r.since == nil {
		return s.resume(r.channel, nil, replyBytes, false)
	}
	room := replyBytes - int(s.replied)
	page := s.server.history.Read(r.channel, history.Query{Since: r.since, Limit: -1, MaxBytes: room + 1})
	if page.Complete && (page.More || sizeOf(page) > room) {
		page.Publications, page.More, page.Next.Offset = nil, true, r.since.Offset
		return page, nil
	}
	return s.resume(r.channel, r.since, room+1, r.rejectUnrecovered)
}

// catchUp pushes missed publications for as long as the client takes them. The
// map's random order gives each channel its turn.
func (s *session) catchUp() {
	if s.pace == nil {
		return
	}
	for channel, sub := range s.special {
		for sub.next != nil {
			room := s.room()
			if room == 0 {
				return
			}
			s.pushPage(channel, sub, room)
		}
	}
	s.pace.stopTimer()
	s.pace, s.replied = nil, 0
}

// room returns how many bytes may be pushed now. If none, Drained, Receipt or the timer goes on.
func (s *session) room() int {
	p, conn := s.pace, s.conn()
	switch {
	case p.timer != nil, conn.Congested():
		return 0
	case !p.asked.IsZero(), s.server.pingSeconds == 0: // no receipts come, or pings are off
		return pageBytes
	case p.sent < p.window:
		return min(p.window-p.sent, pageBytes)
	}
	conn.AskReceipt()
	p.asked = time.Now()
	var timer *time.Timer
	timer = conn.After(receiptTimeout, func() {
		if p.timer == timer { // else it was stopped after it had fired
			p.timer = nil
			s.catchUp()
		}
	})
	p.timer = timer
	return 0
}

// Receipt implements loop.Pacer.
func (s *session) Receipt() (awaited bool) {
	p := s.pace
	if p == nil || p.asked.IsZero() {
		return false
	}
	took := max(time.Since(p.asked), windowTime/2) // so that a window at most doubles
	p.window = min(max(int(float64(p.window)*windowTime.Seconds()/took.Seconds()), minWindow), maxWindow)
	p.sent, p.asked = 0, time.Time{}
	p.stopTimer()
	s.catchUp()
	return true
}

func (s *session) pushPage(channel string, sub *subscription, maxBytes int) {
	page, err := s.resume(channel, sub.next, maxBytes, true)
	// If a limit has refused the subscription, the client still gets the page. Its
	// next subscribe then has nothing to catch up on, and is told of the limit.
	for i := range page.Publications {
		s.conn().Send(page.Publications[i].Append(s.scratch(), hub.Centrifuge))
	}
	s.pace.sent += sizeOf(page)
	switch {
	case err != nil:
		sub.next = nil
		s.end(channel, wire.UnsubscribeInsufficientState, err.Error())
	case page.More:
		*sub.next = page.Next
	default:
		sub.next = nil
		if sub.grant == nil {
			s.forget(channel)
		}
		if sub.joinLeave {
			s.listen(channel)
		}
	}
}
