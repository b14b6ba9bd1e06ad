package hub

import (
	"errors"
	"slices"
)

// Backlog is what a client's new subscriptions have missed. They go live with its last page, so the client meets no
// gap and no repeat. It belongs to the client's loop.
type Backlog struct {
	request
	cursor Cursor // nil if no subscription has a history
}

// errNoRoom only makes a cursor stop.
var errNoRoom = errors.New("the answer has no room for what was missed")

// resume goes live if all that the client has missed fits in the answer, and else puts b there.
func (b *Backlog) resume(answer *Subscribed) error {
	room := 0
	if b.Room != nil {
		room = b.Room()
	}
	page, err := b.cursor.Next(max(room, room+1), func(page *Page) error {
		switch {
		case b.MustRecover && len(page.Gaps) > 0:
			return ErrUnrecoverable
		case !page.Live || page.Bytes > room:
			return errNoRoom
		}
		return b.goLive(b.stored)
	})
	answer.Recovered = b.From.Since != nil && len(page.Gaps) == 0
	if !errors.Is(err, errNoRoom) {
		answer.Page = page
		return err
	}
	answer.Page, answer.Backlog = Page{Head: page.Head}, b
	b.cursor = b.newCursor()         // from the start again
	b.MustRecover = answer.Recovered // the client is about to be told so
	return b.roomToCatchUp()
}

// Drain gives send the next pages, each of about the bytes that room returns, until that is 0. It reports whether the
// backlog has ended. After an error the subscriptions have ended too.
func (b *Backlog) Drain(room func() int, send func(*Page)) (ended bool, err error) {
	err = b.goLive(b.plain)
	b.hub.greet(b.client, b.plain)
	b.plain = nil
	for err == nil && b.wanted() {
		size := room()
		if size == 0 {
			return false, nil
		}
		err = b.sendPage(size, send)
	}
	if err != nil {
		b.hub.cancel(b.client, b.subs)
	}
	return true, err
}

func (b *Backlog) sendPage(size int, send func(*Page)) error {
	page, err := b.cursor.Next(size, func(page *Page) error {
		switch {
		case b.MustRecover && len(page.Gaps) > 0:
			*page = Page{}
			return ErrUnrecoverable
		case page.Live:
			return b.goLive(b.stored)
		}
		return nil
	})
	// If a limit refuses the subscriptions, the client still gets the page. When it tries again it has nothing to
	// catch up on, and is told of the limit.
	send(&page)
	if page.Live && err == nil {
		b.hub.greet(b.client, b.stored)
		b.stored = nil
	}
	return err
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
