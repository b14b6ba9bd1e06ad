package hub

import (
	"context"
	"errors"
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/shard"
)

// SubscribeOptions says how to subscribe. The zero value gets what is published after the answer.
type SubscribeOptions struct {
	Flags Flags
	// Grant, if not nil, is a token for this subscription alone. It decides in place of the client's.
	Grant *auth.Grant
	// Await says how the client waits, if it has to.
	Await Await
	// NoSync does not wait for other nodes and engines, for a protocol that has no reply to wait for. See Settle.
	NoSync bool
	// Restored is for what the client had before a restart or on another node. Neither its grant nor its user's
	// share refuses that.
	Restored bool
	// NoCurrent leaves out the current values of latest topics, which the client has had elsewhere. See Owe.
	NoCurrent bool

	// From, if not nil, is where the topics with a history begin.
	From *Start
	// Room returns how many bytes of missed publications the answer can hold. If there are more, or if Room is nil,
	// all of them go to the Backlog.
	Room func() int
	// MustRecover refuses with ErrUnrecoverable if something after From.Since is missing.
	MustRecover bool
	// Paused leaves all of the subscriptions to the Backlog, for a client that cannot be sent to yet.
	Paused bool
}

// Subscribed is the answer to Subscribe.
type Subscribed struct {
	// Repeat says that the client had all of the names already. Those subscriptions stay as they are.
	Repeat bool
	// Peers is for a Listed client that names one topic: the ids of the other peers there. They are valid during
	// the call of done. Of two peers that come at once, the later finds the earlier here, and the earlier is told of it.
	Peers []uint64

	// Stored says that From applies to some of the names.
	Stored bool
	// Latest says that the one name is a latest topic. Page.Head is then what the client has, and a newer value follows.
	Latest bool
	// Recovered says that nothing after From.Since is missing.
	Recovered bool
	// Page is what the client has missed, unless that is in the Backlog.
	Page Page
	// Backlog is nil if the subscriptions are live.
	Backlog *Backlog
}

// ErrUnrecoverable is for a subscriber that must have every publication, some of which are gone.
var ErrUnrecoverable = errors.New("the history no longer has that position")

// Subscribe subscribes c to all of names or to none, and is the only way to do so. In order, it
//
//  1. checks the names and the grant,
//  2. waits until other nodes and engines are sure to pass on their publications, and this node knows their members,
//  3. waits until this node has all of the history, and has read the first of what c has missed,
//  4. reads what c has missed, and joins.
//
// If nothing has to wait, done runs before Subscribe returns. On a loop, no publication reaches c before done returns.
func (h *Hub) Subscribe(c *Client, names []shard.Name, o SubscribeOptions, done func(Subscribed, error)) {
	r, err := h.newRequest(c, names, o)
	if err != nil {
		done(Subscribed{}, err)
		return
	}
	if err := r.openCursor(); err != nil {
		r.finish(err, done)
		return
	}
	n := r.needs()
	if r.positioned() {
		r.finishPositioned(n, done)
		return
	}
	if n == (needs{}) {
		r.finish(nil, done)
		return
	}
	waiting := r // so that only a request that waits is put on the heap
	h.wait(c, n, o.Await, func(err error) { waiting.finish(err, done) })
}

// SubscribeAndWait is Subscribe for a goroutine that can block. If ctx ends first, the caller closes c.
func (h *Hub) SubscribeAndWait(ctx context.Context, c *Client, names []shard.Name, o SubscribeOptions) (Subscribed, error) {
	return block(ctx, func(await Await, done func(Subscribed, error)) {
		o.Await = await
		h.Subscribe(c, names, o, done)
	})
}

// request is one call of Subscribe.
type request struct {
	SubscribeOptions
	hub    *Hub
	client *Client
	names  []shard.Name
	subs   []*subscription // the new ones
	plain  []*subscription
	stored []*subscription // those that From applies to
	has    Position        // see finishPositioned
	stale  bool            // a newer value of that topic may have gone unstored
	cursor Cursor          // over those, if there are any
}

func (h *Hub) newRequest(c *Client, names []shard.Name, o SubscribeOptions) (request, error) {
	if !o.Restored {
		if err := h.mayJoin(c, names, o); err != nil {
			return request{}, err
		}
	}
	most := h.limits.Subscriptions.Max
	if o.From != nil && o.From.Since != nil {
		most = h.mostSeats()
	}
	subs, err := h.reserve(c, names, o, most)
	r := request{SubscribeOptions: o, hub: h, client: c, names: names, subs: subs, plain: subs}
	if o.From == nil {
		return r, err
	}
	r.plain = nil
	for _, sub := range subs {
		if name := sub.Name(); name.Pattern && h.Rules().MayStore(name.Text) || h.Keeps(name) && !h.isLatest(name) {
			r.stored = append(r.stored, sub)
		} else {
			r.plain = append(r.plain, sub)
		}
	}
	return r, err
}

// mostSeats is the limit for a client that only looks at a topic, or that gets what it has missed before it is
// told that it has too many subscriptions.
func (h *Hub) mostSeats() int {
	most := h.limits.Subscriptions.Max
	return max(most, 2*most) // which may overflow
}

func (r *request) needs() needs {
	h := r.hub
	// Stored publications reach every node anyway.
	onlyStored := len(r.stored) == len(r.names) && r.client.kind.role == Unlisted &&
		!slices.ContainsFunc(r.names, func(name shard.Name) bool { return name.Pattern || h.HasPresence(name.Text) })
	return needs{
		cluster: !r.NoSync && !onlyStored && h.Cluster != nil,
		engines: !r.NoSync && h.Engines.Attached(),
		history: r.historyNeed(),
	}
}

func (r *request) historyNeed() *historyNeed {
	h := r.hub
	if !h.Rules().AnyStored() {
		return nil
	}
	current := h.History.Attend(r.names)
	switch {
	case r.cursor != nil && *r.From != Start{}:
		return &historyNeed{names: slices.Clone(r.names), cursor: r.cursor, bytes: min(r.room(), maxFill) + 1}
	case r.From != nil && slices.ContainsFunc(r.names, h.mayBeLatest):
		return &historyNeed{names: slices.Clone(r.names)}
	case current || r.NoSync && r.cursor == nil:
		return nil
	}
	return &historyNeed{names: slices.Clone(r.names), optional: r.cursor == nil}
}

// room returns how many bytes of missed publications the answer can hold.
func (r *request) room() int {
	if r.Room == nil {
		return 0
	}
	return max(r.Room(), 0)
}

// finish is the last step, when the wait has ended with err.
func (r *request) finish(err error, done func(Subscribed, error)) {
	var answer Subscribed
	if err == nil {
		answer, err = r.join()
	}
	if err != nil {
		r.hub.cancel(r.client, r.subs)
		done(Subscribed{}, err)
		return
	}
	done(answer, nil)
	if answer.Backlog == nil {
		r.hub.greet(r.client, r.subs)
	}
}

func (r *request) join() (answer Subscribed, err error) {
	h, c := r.hub, r.client
	if err := r.decide(); err != nil {
		return answer, err
	}
	answer.Repeat, answer.Stored = len(r.subs) == 0, len(r.stored) > 0
	if r.Paused {
		answer.Backlog = &Backlog{request: *r}
		return answer, nil
	}
	if err := r.goLive(r.plain); err != nil {
		return answer, err
	}
	if answer.Stored {
		err = (&Backlog{request: *r}).resume(&answer)
	}
	if r.has.Epoch != "" {
		answer.Latest, answer.Recovered, answer.Page.Head = true, r.From.Since != nil && !r.stale, r.has
	}
	if c.kind.role == Listed && len(r.names) == 1 {
		answer.Peers = h.peersBefore(c, r.names[0].Text, r.subs)
	}
	return answer, err
}

// decide makes the subscriptions the client's own.
func (r *request) decide() error {
	c := r.client
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.stage == closed {
		return ErrClosed
	}
	for _, sub := range r.subs {
		sub.Flags &^= undecided
	}
	return nil
}

// share returns the account that may refuse the subscriptions.
func (r *request) share() *limit.Account {
	if r.Restored {
		return nil
	}
	return r.client.Account()
}

func (r *request) roomToCatchUp() error {
	c, limits := r.client, r.hub.limits
	c.mu.Lock()
	defer c.mu.Unlock()
	if most := limits.Subscriptions.Max; c.subscriptions.Len() > most && c.countSubscriptions(catchingUp) > most {
		return limits.Subscriptions.Refuse()
	}
	return r.share().Check(limit.Subscriptions, 1, limits.TotalSubscriptions.Max)
}

func (r *request) openCursor() (err error) {
	if len(r.stored) == 0 {
		return nil
	}
	names := make([]shard.Name, len(r.stored))
	for i, sub := range r.stored {
		names[i] = sub.Name()
	}
	filter := *r // so that only such a request is put on the heap
	r.cursor, err = r.hub.History.NewCursor(names, *r.From, filter.allows)
	return err
}
