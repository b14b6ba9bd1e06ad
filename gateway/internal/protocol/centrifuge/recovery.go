package centrifuge

import (
	"time"

	wire "github.com/signalbox-gateway/signalbox/codec/centrifuge"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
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
)

// pace is what a client has yet to catch up on, and how fast it may be sent to.
type pace struct {
	backlogs map[string]*hub.Backlog // by channel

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

// replyRoom returns how many bytes of missed publications the next subscribe reply may have.
func (s *session) replyRoom() int {
	return min(replyBytes-int(s.replied), s.server.limits.PendingBytes.Max/4)
}

func (s *session) owe(channel string, backlog *hub.Backlog) {
	if s.pace == nil {
		s.pace = &pace{window: minWindow, backlogs: map[string]*hub.Backlog{}}
	}
	s.pace.backlogs[channel] = backlog
}

// catchUp pushes missed publications for as long as the client takes them. The
// map's random order gives each channel its turn.
func (s *session) catchUp() {
	if s.pace == nil {
		return
	}
	room := func() int { return min(s.room(), max(s.server.limits.PendingBytes.Max/4, 1)) }
	for channel, backlog := range s.pace.backlogs {
		ended, err := backlog.Drain(room, s.push, s.catchUp)
		if !ended {
			return
		}
		delete(s.pace.backlogs, channel)
		if err != nil {
			s.end(channel, wire.UnsubscribeInsufficientState, err.Error())
		}
	}
	s.pace.stopTimer()
	s.pace, s.replied = nil, 0
}

func (s *session) push(page *hub.Page) {
	for i := range page.Publications {
		s.server.hub.Send(&s.Client, &page.Publications[i])
	}
	s.pace.sent += page.Bytes
}

// room returns how many bytes may be pushed now. If none, Drained, Receipt or the timer goes on.
func (s *session) room() int {
	p, conn := s.pace, s.Conn()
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
