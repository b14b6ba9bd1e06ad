package polling

import (
	"cmp"
	"errors"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/codec/signal"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

const (
	// entryWeight is what any message counts towards a mailbox's limit.
	entryWeight = 64
	// Messages that were read are kept for a reconnect with Last-Event-ID, up to
	// this size and age.
	replayBytes = 1 << 20
	replayAge   = 2 * time.Minute

	noticeNoReplay = "the messages after that Last-Event-ID are no longer kept"
	noticeGap      = "messages may have been missed while a server was away"
)

// mailbox is one subscriber's mailbox on its owner. There is one behind every
// idle stream, so it is kept to 256 bytes.
type mailbox struct {
	registry *Registry
	id       string
	client   hub.Client

	// op is held for the whole of a request, store calls included, and guards these.
	op       sync.Mutex
	topics   []string
	revision uint64        // of the stored record
	access   *access       // nil until a token has to do with it
	saved    time.Duration // by Registry.now, like touched
	rate     limit.Bucket

	// mu is held briefly, also by event loops, and guards the rest.
	mu      sync.Mutex
	entries []entry
	bytes   int    // of entries
	lastID  uint64 // given out
	cursor  uint64 // read up to here
	loss    *loss  // the latest, or nil
	reader  readerKey
	local   *Reader // that reader, if it is on this node and was admitted here
	touched time.Duration
	aged    uint64 // what had been read replayAge ago
	waiting bool   // the reader is to be woken, once, when there is something for it
	closed  bool   // to requests: it is arriving, moving or gone

	graceSpent bool // a publication has waited for a subscribe that never came
}

// loss is what a reader from before UpTo must be told.
type loss struct {
	UpTo   uint64
	Notice string
}

// lostAfter reports whether a reader who has got as far as id misses something.
func (b *mailbox) lostAfter(id uint64) bool { return b.loss != nil && id < b.loss.UpTo }

func (b *mailbox) lose(upTo uint64, notice string) {
	if b.loss == nil {
		b.loss = new(loss)
	}
	*b.loss = loss{upTo, notice}
}

// entry is a publication, or without one a pong.
type entry struct {
	ID          uint64
	Publication *hub.Publication
}

func (e entry) weight() int {
	if e.Publication == nil {
		return entryWeight
	}
	return entryWeight + e.Publication.Size()
}

// Batch is what one read yields.
type Batch struct {
	// ID is the Last-Event-ID that resumes after the batch.
	ID uint64
	// Notice, if not empty, says that messages were lost.
	Notice string
	// Messages is a JSON array on one line, or nil.
	Messages []byte
	// More says that the batch was cut short.
	More bool
}

// Confirm says that the client has been given the batch.
func (b *Batch) Confirm() {}

// Empty reports whether there is nothing to tell the client.
func (b *Batch) Empty() bool { return b.Messages == nil && b.Notice == "" }

// Receive implements hub.Sink.
func (b *mailbox) Receive(p *hub.Publication) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.lastID++
	b.add(entry{b.lastID, p})
	b.alert()
}

// Gap implements hub.Sink.
func (b *mailbox) Gap() { b.notify(noticeGap) }

func (b *mailbox) notify(notice string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.lastID++
	b.lose(b.lastID, notice)
	b.alert()
}

func (b *mailbox) alert() {
	switch {
	case !b.waiting:
	case b.local != nil:
		b.local.wake()
	default:
		b.registry.wakeElsewhere(b.reader)
	}
	b.waiting = false
}

// readerKey names a held request across the cluster. Zero is a plain poll.
type readerKey struct{ Node, Number uint64 }

// nobody is a key that no request has.
var nobody = readerKey{Node: math.MaxUint64}

var (
	errMoved = errors.New("the subscriber's mailbox is moving to another node; try again")
	// ErrEnded ends a held request that a newer one has replaced, or whose time is up.
	ErrEnded = errors.New("the request has ended")
)

// attach makes reader the one that the mailbox wakes, and returns the id that
// the unread messages follow.
func (b *mailbox) attach(reader readerKey, local *Reader) uint64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.alert() // so that the old one finds itself replaced
	b.reader, b.local = reader, local
	return b.cursor
}

// read returns about size bytes of what follows the id after, or for 0 what is
// unread. A held request gives its key, and if it is on this node itself too.
func (b *mailbox) read(after uint64, size int, reader readerKey, local *Reader) (batch Batch, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.closed:
		return batch, errMoved
	case reader == readerKey{}:
	case b.reader != reader && b.reader != readerKey{}:
		return batch, ErrEnded
	default:
		b.reader, b.local, b.waiting = reader, local, true
	}
	b.touched = b.registry.now()
	if after == 0 || after > b.lastID {
		after = b.cursor
	}
	if batch.ID = b.lastID; b.lostAfter(after) {
		batch.Notice = b.loss.Notice
	}
	first, _ := slices.BinarySearchFunc(b.entries, after+1, func(e entry, id uint64) int { return cmp.Compare(e.ID, id) })
	for i, e := range b.entries[first:] {
		if i > 0 && len(batch.Messages)+e.weight() > size {
			batch.ID, batch.More = e.ID-1, true
			break
		}
		if batch.Messages = append(batch.Messages, ','); e.Publication == nil {
			batch.Messages = append(batch.Messages, signal.Pong...)
		} else {
			batch.Messages = e.Publication.Append(batch.Messages, hub.Signals)
		}
	}
	if batch.Messages != nil {
		batch.Messages = append(batch.Messages, ']')
		batch.Messages[0] = '['
		jsonscan.Flatten(batch.Messages)
	}
	b.cursor = max(b.cursor, batch.ID)
	return batch, nil
}
