package hub

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"sync/atomic"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/rules"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// History stores the publications of some topics. The hub hands it those
// publications instead of delivering them, and it calls Deliver on every node
// once they are stored. Only the methods that take a context block.
type History interface {
	// Append copies p. Calls take effect in order. Unless it returns an error it calls done once, on another
	// goroutine: after p is stored and delivered on this node, or when that has failed.
	Append(p *Publication, key Key, done func(Receipt, error)) error
	// Check returns the error that Append would meet, as far as this node knows now. It stores nothing.
	Check(ctx context.Context, p *Publication, key Key) error
	// Clear drops a topic's publications on all nodes. Its epoch stays and its offsets go on, so that a subscriber who
	// has missed nothing still recovers.
	Clear(ctx context.Context, topic string) error
	// Remove takes one publication out of a topic's history, and leaves no gap.
	Remove(ctx context.Context, topic string, offset uint64) error
	// Break says that publications to a pattern's topics may have gone unstored. Their subscribers are interrupted, and
	// earlier positions and event ids get a gap.
	Break(ctx context.Context, pattern string) error
	// Fence refuses, from now on, the publications whose Key has another term.
	Fence(ctx context.Context, term uint64) error

	// Attend has this node get the stored publications of names for as long as they have subscribers. It reports whether
	// the node got them already. If not, a Barrier says when it does.
	Attend(names []shard.Name) (current bool)
	// Barrier calls done, on any goroutine, when this node has delivered all that was acknowledged for names on any node.
	// Nil stands for all names.
	Barrier(names []shard.Name, done func(error))
	// Read calls done, on any goroutine, with what is kept of the publications that q selects. It includes a Barrier.
	Read(topic string, q Query, done func(Excerpt, error))
	// Topics is like Read, for the topics that match a pattern and have a publication.
	Topics(pattern string, done func([]string, error))
	// NewCursor returns a cursor over patterns, and topics that are kept. Of the topics that a pattern matches, it takes
	// those for which allows is true, on any goroutine. Unless start is zero, a Barrier comes before its use.
	NewCursor(names []shard.Name, start Start, allows func(topic string) bool) (Cursor, error)
}

// Position is a place in one topic: after the publication with this offset, or at the start for offset 0.
type Position struct {
	// Epoch names the numbering that Offset belongs to. Empty stands for the present one.
	Epoch  string
	Offset uint64
}

// IDForm is what stands around a serial in an event id. Such an id is a place in all stored topics at once.
type IDForm struct{ Before, After string }

// Mark is a stored publication's event id.
type Mark struct {
	Form   *IDForm
	Serial uint64
}

// AppendID appends the id, which needs no escaping in JSON, a URL or an event stream.
func (m Mark) AppendID(dst []byte) []byte {
	dst = strconv.AppendUint(append(dst, m.Form.Before...), m.Serial, 10)
	return append(dst, m.Form.After...)
}

// Key names one publication of a request that may be retried. The zero Key names none.
type Key struct {
	// Request is the caller's idempotency key.
	Request string
	// Index counts the request's earlier publications to the same topic.
	Index int
	// Term, if it is not 0, is that of the node that stores an engine's publication; see History.Fence.
	Term uint64
}

// Receipt says where a publication is stored.
type Receipt struct {
	Position
	Mark Mark
	// Repeat says that an earlier publication had the same key, and that this one was dropped in its favour.
	Repeat bool
}

// Start says where a subscriber begins. The first field that is set counts, and the zero Start is the present.
type Start struct {
	// Since is for one topic. If any publication after it is missing, the subscriber gets a gap and none of them.
	Since *Position
	// After is the last event id that the subscriber has had. It gets what is kept of the later publications.
	After string
	// Last is how many of the newest publications to begin with.
	Last int
}

// Cursor takes one subscriber through what it has missed, in each topic's order. It belongs to one goroutine.
type Cursor interface {
	// Next returns about maxBytes of publications, and the error of accept. While accept runs, no stored publication
	// is delivered. So a subscriber that joins in it on the last page gets exactly the publications after that page.
	Next(maxBytes int, accept func(*Page) error) (Page, error)
	// Fill reads about maxBytes from the store for Next, and then calls done on another goroutine. The cursor must not be
	// used meanwhile.
	Fill(maxBytes int, done func(error))
	// Remove takes a name out of the cursor.
	Remove(name shard.Name)
}

// Page is one step of a Cursor.
type Page struct {
	// Gaps is the names of which publications are missing or, for a pattern, may be.
	Gaps []shard.Name
	// Publications never change, and may be kept. Bytes is about their size in an envelope.
	Publications []Publication
	Bytes        int
	// Live says that this is the last page, and ID is the event id after it.
	Live bool
	ID   string
	// Waiting says that the cursor needs a Fill before it has more.
	Waiting bool
	// Head is the newest position of the cursor's topic when it began, if it has just one.
	Head Position
}

// Query selects an Excerpt.
type Query struct {
	// Since is the position to read after or, in reverse, the offset to read before. Nil is the oldest or the newest
	// publication.
	Since *Position
	// Limit is the most publications. A negative one is no limit.
	Limit   int
	Reverse bool
	// MaxBytes ends the excerpt with the publication that reaches it. Zero is no limit.
	MaxBytes int
}

// Excerpt is consecutive publications of one topic.
type Excerpt struct {
	// Publications never change, and may be kept.
	Publications []Publication
	// Head is the topic's epoch and newest offset.
	Head Position
	// Complete says that nothing is missing between the position that was asked for and Head.
	Complete bool
	// Broken says that publications after the position may have gone unstored, so even the newest may be missing.
	Broken bool
	// More says that the excerpt was cut short.
	More bool
	// OtherEpoch says that the position is of another numbering. The excerpt is then empty.
	OtherEpoch bool
}

// ErrNoHistory is for reading the history of a topic that has none.
var ErrNoHistory = WithStatus(http.StatusNotFound, errors.New("the topic has no history"))

// ErrNoPublication is for removing an offset that a topic has not had.
var ErrNoPublication = WithStatus(http.StatusNotFound, errors.New("the topic has had no publication with that offset"))

// RuleOf returns a topic's present rule.
func (h *Hub) RuleOf(topic []byte) *rules.Rule { return h.Rules().For(view(topic)) }

// Keeps reports whether name is a topic with a history.
func (h *Hub) Keeps(name shard.Name) bool {
	return !name.Pattern && h.Rules().For(name.Text).Stored()
}

// MayReadHistory is MayRead for a topic that must have a history.
func (h *Hub) MayReadHistory(c *Client, topic string) error {
	err := h.MayRead(c, topic)
	if err == nil && !h.Keeps(shard.Name{Text: topic}) {
		return fmt.Errorf("%w: %q", ErrNoHistory, topic)
	}
	return err
}

// Read reads a topic's history for c. The excerpt is of all that was acknowledged before the call, on any node.
func (h *Hub) Read(c *Client, topic string, q Query, await Await, done func(Excerpt, error)) {
	if err := h.MayReadHistory(c, topic); err != nil {
		done(Excerpt{}, err)
		return
	}
	resume := c.await(await)
	h.History.Read(topic, q, func(excerpt Excerpt, err error) { resume(func() { done(excerpt, err) }) })
}

// ReadAndWait is Read for a goroutine that can block.
func (h *Hub) ReadAndWait(ctx context.Context, c *Client, topic string, q Query) (Excerpt, error) {
	return block(ctx, func(await Await, done func(Excerpt, error)) { h.Read(c, topic, q, await, done) })
}

// Wants reports whether a topic may have a subscriber on this node, or one that is about to join.
func (h *Hub) Wants(topic []byte) bool { return h.table.Concerns(topic) }

// HasName reports whether match is true of any topic or pattern with a subscriber on this node. match must not call the hub.
func (h *Hub) HasName(match func(shard.Name) bool) bool { return h.table.Any(match) }

// Deliver hands a stored publication to this node's subscribers, and returns about their number. It keeps nothing of p.
// It never refuses, so the caller paces itself by Checkpoint. Only one goroutine may call it at a time.
func (h *Hub) Deliver(p *Publication) (subscribers int) {
	counts := h.findAudiences(&h.stored, p)
	subscribers = sizeOf(h.stored.audiences)
	h.deliver(nil, &h.stored, p, counts)
	return subscribers
}

// Checkpoint returns a channel that is closed when every loop has run the tasks that it has now.
func (h *Hub) Checkpoint() <-chan struct{} {
	passed := make(chan struct{})
	var left atomic.Int64
	left.Store(int64(len(h.server.Loops)))
	for _, l := range h.server.Loops {
		l.Post(loop.Func(func(*loop.Loop) {
			if left.Add(-1) == 0 {
				close(passed)
			}
		}), 0)
	}
	return passed
}
