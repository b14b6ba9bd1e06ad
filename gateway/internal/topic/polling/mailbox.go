package polling

import (
	"cmp"
	"errors"
	"math"
	"slices"
	"sync"
	"time"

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

	// pageSize is about the most that one read yields.
	pageSize = 256 << 10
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
	access   *access       // nil until a token is used with the mailbox
	saved    time.Duration // by Registry.now, like touched
	rate     limit.Bucket

	// mu is held briefly, also by event loops, and guards the rest.
	mu      sync.Mutex
	entries []entry
	bytes   int    // of entries
	lastID  uint64 // the last event id that was given out
	cursor  uint64 // the client has been given all up to here
	pending *pending
	loss    *loss // the latest, or nil
	reader  readerKey
	local   *Reader // that reader, if it is on this node and was admitted here
	touched time.Duration
	aged    int32 // how many of the entries had been read replayAge ago
	waiting bool  // the reader is to be woken, once, when there is something for it
	state   state

	mayRepeat  bool // an offer was never settled, so the cursor may be behind the client
	graceSpent bool // a publication has waited for a subscribe that never came
}

// pending is a mailbox's requests that are under way. It is made for the first
// ticket or offer. A stream on the owner needs neither, and so saves the memory.
type pending struct {
	offer                    offer // the latest, while it is open
	ticketsDrawn, ticketUsed uint64
}

// ensure returns one of the parts that most mailboxes lack, and makes it on first use. The part's lock is held.
func ensure[T pending | loss | access](part **T) *T {
	if *part == nil {
		*part = new(T)
	}
	return *part
}

// state is a mailbox's state; see the package comment.
type state uint8

const (
	stateOpening state = iota
	stateOpen
	stateMoving
	stateRemoved
)

// setState is called with op held, so whoever holds either lock may read the state.
func (b *mailbox) setState(to state) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.state = to
}

// entry is consecutive messages in a mailbox, which are kept and dropped together.
type entry struct {
	ID  uint64 // of the last
	Run *hub.Run
}

// These stand for one message each, which is not a publication.
var (
	pongMark = new(hub.Run)
	// gapMark is where publications may be missing.
	gapMark = new(hub.Run)
)

func (e entry) count() int { return max(len(e.Run.Publications), 1) }

// before returns the id that e's first message follows.
func (e entry) before() uint64 { return e.ID - uint64(e.count()) }

func (e entry) weight() int { return e.count()*entryWeight + e.Run.Size }

// Batch is what one read yields.
type Batch struct {
	// ID is the Last-Event-ID that resumes after the batch.
	ID uint64
	// Notice, if not empty, says that messages were lost, that they may come twice, or both.
	Notice string
	// Messages is a JSON array on one line, or nil.
	Messages []byte `json:"-"`
	// More says that the batch was cut short.
	More bool
	// Delay is how long Messages may wait for others.
	Delay time.Duration `json:",omitempty"`
	// ValuesWait says that values of latest topics were left for a later read, which may wait for ValuesDelay.
	ValuesWait  bool          `json:",omitempty"`
	ValuesDelay time.Duration `json:",omitempty"`

	receipt *receipt
}

// Empty reports whether there is nothing to tell the client.
func (b *Batch) Empty() bool { return b.Messages == nil && b.Notice == "" }

// Receive implements hub.Mailbox.
func (b *mailbox) Receive(run *hub.Run) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.state != stateRemoved {
		b.addNext(run)
		b.alert()
	}
}

// addNext adds messages under the next ids. mu is held.
func (b *mailbox) addNext(run *hub.Run) {
	b.lastID += uint64(entry{Run: run}.count())
	b.add(entry{b.lastID, run})
}

func (b *mailbox) alert() {
	switch {
	case !b.waiting:
	case b.local != nil:
		b.local.wake()
	default:
		b.registry.tell(b.reader.Node, request{Op: opWake, Reader: b.reader})
	}
	b.waiting = false
}

// readerKey names a held request across the cluster. Zero is a plain poll.
type readerKey struct{ Node, Number uint64 }

// nobody is a key that no request has.
var nobody = readerKey{Node: math.MaxUint64}

// ErrEnded ends a held request that a newer one has replaced, or whose time is up.
var ErrEnded = errors.New("the request has ended")

// attach makes a request's reader the one that the mailbox wakes. The batch has
// the id that the unread messages follow.
func (b *mailbox) attach(r *request) (batch Batch, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if r.After == 0 {
		if b.offerOpen() {
			return batch, errRetry
		}
		batch.warnOfRepeats(b.mayRepeat)
	}
	b.replaceReader(r.Reader, r.local)
	batch.ID = b.cursor
	return batch, nil
}

// replaceReader ends the held request, if any. mu is held.
func (b *mailbox) replaceReader(reader readerKey, local *Reader) {
	b.alert() // so that the old one finds itself replaced
	b.reader, b.local = reader, local
}

// read returns about r.Size bytes of the messages after the id r.After, or of the
// unread ones if that is 0. With a receipt the batch is only offered. Without one,
// the cursor moves at once.
func (b *mailbox) read(r *request) (batch Batch, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.state != stateOpen:
		return batch, errRetry
	case r.Reader == readerKey{}:
	case b.reader != r.Reader && b.reader != readerKey{}:
		return batch, ErrEnded
	default:
		b.reader, b.local, b.waiting = r.Reader, r.local, true
	}
	b.touched = b.registry.now()
	if r.After == 0 && b.offerOpen() {
		return batch, errRetry
	}
	after := b.resumeAt(r.After)
	tookValues := !r.NoValues && b.takeValues()
	if b.lostAfter(after) {
		batch.Notice = b.loss.Notice
	}
	b.fill(&batch, r.buffer, after, r.Size)
	batch.ValuesWait, batch.ValuesDelay = b.client.ValuesWait()
	if tookValues { // they have waited already
		batch.Delay = 0
	}
	batch.warnOfRepeats(r.After == 0 && b.mayRepeat || b.adoptedAfter(after))
	switch {
	case r.onLoop && !batch.Empty() && r.local.clientLeft(): // asked only now, because that can take a system call
		return Batch{}, ErrEnded
	case r.Receipt == 0:
		b.advance(batch.ID)
	case !batch.Empty():
		ensure(&b.pending).offer = offer{r.Receipt, b.touched}
	}
	return batch, nil
}

// resumeAt returns the id that a client's next messages follow. mu is held.
func (b *mailbox) resumeAt(lastEventID uint64) uint64 {
	if lastEventID == 0 || lastEventID > b.lastID {
		return b.cursor
	}
	return lastEventID
}

// indexAfter returns the index of the first entry that follows an id. mu is held.
func (b *mailbox) indexAfter(id uint64) int {
	i, _ := slices.BinarySearchFunc(b.entries, id+1, func(e entry, id uint64) int { return cmp.Compare(e.ID, id) })
	return i
}

// fill puts about size bytes of the entries after an id into a batch. It stops at
// a gap, so that the notice comes where the messages are missing. mu is held.
func (b *mailbox) fill(batch *Batch, buffer []byte, after uint64, size int) {
	batch.ID = b.lastID
	encoder := b.registry.encoders.Get().(*encoder)
	defer b.registry.encoders.Put(encoder)
	for _, e := range b.entries[b.indexAfter(after):] {
		if batch.Messages != nil && (e.Run == gapMark || len(batch.Messages)+e.weight() > size) {
			batch.ID, batch.More = e.before(), true
			break
		}
		if e.Run == gapMark {
			batch.Notice = cmp.Or(batch.Notice, noticeGap)
			continue
		}
		if batch.Messages == nil {
			batch.Messages, batch.Delay = buffer, e.Run.Delay
		}
		batch.Delay = min(batch.Delay, e.Run.Delay)
		if e.Run == pongMark {
			batch.Messages = append(append(batch.Messages, ','), b.registry.Protocol.Pong...)
		} else {
			had := max(after, e.before()) - e.before()
			batch.Messages = append(batch.Messages, encoder.encode(e.Run.Publications[had:])...)
		}
	}
	if batch.Messages != nil {
		batch.Messages = append(batch.Messages, ']')
		batch.Messages[0] = '['
	}
}
