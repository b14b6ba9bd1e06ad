package hub

import (
	"cmp"
	"errors"
	"slices"
)

// Backlog is what a client's new subscriptions have missed. They go live with its last page, so the client meets no
// gap and no repeat. It belongs to the client's loop.
type Backlog struct {
	request
	held    *Page // that did not fit in the answer
	waiting bool  // the cursor needs a Fill
	filling bool  // it has one, and must not be used
	failure error // of the last
}

// maxFill is the most that is read from the store at a time for one client.
const maxFill = 256 << 10

// errNoRoom only makes a cursor stop.
var errNoRoom = errors.New("the answer has no room for what was missed")

// resume goes live if all that the client has missed fits in the answer, and else puts b there.
func (b *Backlog) resume(answer *Subscribed) error {
	room := b.room()
	page, err := b.cursor.Next(min(room, maxFill)+1, func(page *Page) error {
		switch {
		case b.MustRecover && len(page.Gaps) > 0:
			return ErrUnrecoverable
		case !page.Live || page.Bytes > room:
			return errNoRoom
		}
		return b.goLiveStored()
	})
	answer.Recovered = b.From.Since != nil && len(page.Gaps) == 0
	if !errors.Is(err, errNoRoom) {
		answer.Page = page
		return err
	}
	page.Live = false
	answer.Page, answer.Backlog = Page{Head: page.Head}, b
	b.held = &page
	b.MustRecover = answer.Recovered // the client is about to be told so
	return b.roomToCatchUp()
}

// Drain gives send the next pages, each of about the bytes that room returns, until that is 0. It reports whether the
// backlog has ended. After an error the subscriptions have ended too.
//
// Drain also returns when it has to wait for the store. It then calls again afterwards: on the client's loop or, for a
// client without one, on any goroutine. Such a client must not call Drain in between.
func (b *Backlog) Drain(room func() int, send func(*Page), again func()) (ended bool, err error) {
	ended, err = b.tryDrain(room, send, again)
	if err != nil {
		b.hub.cancel(b.client, b.subs)
	}
	return ended || err != nil, err
}

// tryDrain is Drain for a client that tries again after an error.
func (b *Backlog) tryDrain(room func() int, send func(*Page), again func()) (ended bool, err error) {
	if b.filling {
		return false, nil
	}
	err = cmp.Or(b.failure, b.goLive(b.plain))
	b.failure = nil
	b.hub.greet(b.client, b.plain)
	b.plain = nil
	for err == nil && b.wanted() {
		size := min(room(), maxFill)
		switch {
		case size == 0:
			return false, nil
		case b.held != nil:
			page := b.held
			b.held, b.waiting = nil, page.Waiting
			send(page)
		case b.waiting:
			b.fill(size, again)
			return false, nil
		default:
			err = b.sendPage(size, send)
		}
	}
	return err == nil, err
}

func (b *Backlog) fill(size int, again func()) {
	b.waiting, b.filling = false, true
	b.cursor.Fill(size, func(err error) {
		filled := func() {
			b.filling, b.failure = false, err
			again()
		}
		if conn := b.client.conn; conn != nil {
			conn.Post(filled)
		} else {
			filled()
		}
	})
}

func (b *Backlog) sendPage(size int, send func(*Page)) error {
	page, err := b.cursor.Next(size, func(page *Page) error {
		switch {
		case b.MustRecover && len(page.Gaps) > 0:
			*page = Page{}
			return ErrUnrecoverable
		case page.Live:
			return b.goLiveStored()
		}
		return nil
	})
	// If a limit refuses the subscriptions, the client still gets the page. When it tries again it has nothing to
	// catch up on, and is told of the limit.
	send(&page)
	b.waiting = page.Waiting
	if page.Live && err == nil {
		b.hub.greet(b.client, b.stored)
		b.stored = nil
	}
	return err
}

// goLiveStored fails if new rules have stopped storing a topic, since the cursor then lacks its latest publications.
func (b *Backlog) goLiveStored() error {
	for _, sub := range b.stored {
		if name := sub.Name(); !name.Pattern && !b.hub.Keeps(name) {
			return ErrUnrecoverable
		}
	}
	return b.goLive(b.stored)
}

// wanted drops the subscriptions that have ended meanwhile, and reports whether any is left.
func (b *Backlog) wanted() bool {
	b.client.mu.Lock()
	defer b.client.mu.Unlock()
	b.stored = slices.DeleteFunc(b.stored, func(sub *subscription) bool {
		gone := sub.Flags&cancelled != 0
		if gone {
			b.cursor.Remove(sub.Name())
		}
		return gone
	})
	return len(b.stored) > 0
}
