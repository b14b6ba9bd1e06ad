package polling

import "strings"

// What a client is told when its messages may not come in order and once.
const (
	noticeNoReplay   = "the messages after that Last-Event-ID are no longer kept"
	noticeForgotten  = "this subscriber was forgotten, and its messages are no longer kept; subscribe again"
	noticeGap        = "messages may have been missed while a server was away"
	noticeRepeat     = "a server failed while it answered; messages may come twice"
	noticeAlsoRepeat = "; some may also come twice" // ends a notice of a loss
)

// loss is what a reader who is behind must be told.
type loss struct {
	UpTo   uint64 // a reader from before this id gets the notice
	Notice string
	// A reader from before this id comes from a former owner, and is warned of repeats.
	AdoptedAt uint64 `json:",omitempty"`
}

// lostAfter reports whether a reader who has got as far as id misses something.
func (b *mailbox) lostAfter(id uint64) bool { return b.loss != nil && id < b.loss.UpTo }

// adoptedAfter reports whether a reader who has got as far as id has had nothing since the adoption.
func (b *mailbox) adoptedAfter(id uint64) bool { return b.loss != nil && id < b.loss.AdoptedAt }

func (b *mailbox) lose(upTo uint64, notice string) {
	l := ensure(&b.loss)
	l.UpTo, l.Notice = upTo, notice
}

// Gap implements hub.Mailbox.
func (b *mailbox) Gap() { b.Receive(gapMark) }

// notify queues a notice, which the client gets before its unread messages.
func (b *mailbox) notify(notice string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.lastID++
	b.lose(b.lastID, notice)
	b.alert()
}

// warnOfRepeats adds that warning if it is due. It keeps a notice of a loss, because the client needs both.
func (b *Batch) warnOfRepeats(due bool) {
	switch {
	case !due, b.Notice == noticeRepeat, strings.HasSuffix(b.Notice, noticeAlsoRepeat):
	case b.Notice == "":
		b.Notice = noticeRepeat
	default:
		b.Notice += noticeAlsoRepeat
	}
}
