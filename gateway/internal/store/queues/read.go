package queues

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// maxUnlinkedSteps is how far a reader goes back one message at a time, among messages that have no skip links.
const maxUnlinkedSteps = 16

// Read returns consecutive messages from a position on: at least one, none from nonce end on, and no more once they
// have reached about size bytes. The caller must know the queue to have been at least end long, and from to be before
// end. If the queue has been deleted since, the error is [ErrDeleted].
func (q *Queues) Read(ctx context.Context, queue string, from Position, end uint64, size int) ([]*Message, error) {
	return store.RetryValue(ctx, q.store, func(ctx context.Context) ([]*Message, error) {
		return q.read(ctx, log.Token(queue), from, end, size)
	})
}

// read makes one attempt.
func (q *Queues) read(ctx context.Context, token string, from Position, end uint64, size int) ([]*Message, error) {
	r := pageReader{
		queues: q, token: token, from: from.Nonce, end: min(end, from.Nonce+log.PageRecords), size: size,
		known: slices.Clone(from.ahead), fetched: map[uint64]*Message{},
	}
	page, err := r.read(ctx)
	if err == nil && len(page) == 0 {
		page, err = q.scan(ctx, token, from, r.end, size)
	}
	if err != nil {
		return nil, err
	}
	if previous := page[0].before.lastSeq(); from.after != 0 && previous != 0 && previous != from.after {
		return nil, ErrDeleted // this is a later queue of the same name
	}
	last := page[len(page)-1]
	if i, _ := r.find(last.Nonce + 1); i < len(r.known) {
		last.ahead = slices.Clone(r.known[i:])
	}
	return page, nil
}

// pageReader reads one page by following links.
type pageReader struct {
	queues    *Queues
	token     string
	from, end uint64
	size      int

	known   []link              // from nonce from on, lowest first
	fetched map[uint64]*Message // by nonce; nil for one that was too large to keep
}

// read returns no message if the links do not lead to the first one.
func (r *pageReader) read(ctx context.Context) (page []*Message, err error) {
	if len(r.known) == 0 {
		last, err := r.queues.lastAtLeast(ctx, r.token, r.from)
		if err != nil {
			return nil, err
		}
		r.learn(last)
	}
	// Each step back comes closer to the first message. The step lands on it, or finds a link that does.
	for r.known[0].nonce > r.from {
		nearest := r.known[0]
		if _, tried := r.fetched[nearest.nonce]; tried {
			return nil, nil
		}
		if err := r.fetch(ctx, []link{nearest}); err != nil {
			return nil, err
		}
	}
	// Each round fetches the page's known messages at once, and their links show more of those in between.
	for wanted := r.wanted(); len(wanted) > 0; wanted = r.wanted() {
		if err := r.fetch(ctx, wanted); err != nil {
			return nil, err
		}
	}
	for nonce, size := r.from, 0; nonce < r.end && size < r.size && r.fetched[nonce] != nil; nonce++ {
		page, size = append(page, r.fetched[nonce]), size+len(r.fetched[nonce].Body)
	}
	return page, nil
}

// wanted returns the known messages that belong to the page and have not been asked for.
func (r *pageReader) wanted() (links []link) {
	first := r.known[0]
	for _, l := range r.known {
		if l != first && (l.nonce >= r.end || !first.measured || l.offset-first.offset >= uint64(r.size)) {
			break
		}
		if _, tried := r.fetched[l.nonce]; !tried {
			links = append(links, l)
		}
	}
	return links
}

func (r *pageReader) fetch(ctx context.Context, links []link) error {
	seqs := make([]uint64, len(links))
	for i, l := range links {
		seqs[i], r.fetched[l.nonce] = l.seq, nil
	}
	records, err := r.queues.stream.Fetch(ctx, seqs)
	for _, record := range records {
		// After NATS has lost writes, another queue's message can have the sequence.
		token, _ := r.queues.tokenOf(record)
		if m, err := decodeMessage(record); err == nil && token == r.token && !m.tombstone {
			r.learn(m)
		}
	}
	return err
}

// learn takes in a message and its links.
func (r *pageReader) learn(m *Message) {
	r.fetched[m.Nonce] = nil
	if m.Nonce == r.from || len(m.Body) <= r.size {
		r.fetched[m.Nonce] = m
	}
	own := m.link()
	r.add(own)
	if own.measured || m.Nonce-r.from <= maxUnlinkedSteps {
		for _, l := range m.before.links {
			r.add(l)
		}
	}
}

func (r *pageReader) add(l link) {
	if i, found := r.find(l.nonce); !found && l.nonce >= r.from {
		r.known = slices.Insert(r.known, i, l)
	}
}

func (r *pageReader) find(nonce uint64) (index int, found bool) {
	return slices.BinarySearchFunc(r.known, nonce, func(l link, nonce uint64) int { return cmp.Compare(l.nonce, nonce) })
}

// lastAtLeast returns the last message of a queue that is known to have had the given nonce.
func (q *Queues) lastAtLeast(ctx context.Context, token string, nonce uint64) (*Message, error) {
	for _, count := range []counter{q.stream.Count, q.currentCount} {
		last, err := q.last(ctx, token, count)
		if err != nil || last != nil && !last.tombstone && last.Nonce >= nonce {
			return last, err
		}
	}
	return nil, ErrDeleted
}

// scan reads a page that no link leads to: the messages have none, or one on the way is damaged. JetStream then looks
// through everything that was stored between the queue's messages.
func (q *Queues) scan(ctx context.Context, token string, from Position, end uint64, size int) (page []*Message, err error) {
	last, err := q.lastAtLeast(ctx, token, from.Nonce)
	if err != nil {
		return nil, err
	}
	if links := last.end().links; from.after != 0 && links[len(links)-1].nonce == 0 && links[len(links)-1].seq > from.after {
		return nil, ErrDeleted // this is a later queue of the same name
	}
	if from.Nonce > 0 && from.after == 0 {
		first, err := q.bisect(ctx, token, last, from.Nonce)
		return []*Message{first}, err
	}
	records, err := q.stream.Scan(ctx, token, from.after+1, int(end-from.Nonce), size)
	if err != nil {
		return nil, err
	}
	for _, r := range records {
		m, err := decodeMessage(r)
		if err != nil || m.tombstone || m.Nonce != from.Nonce+uint64(len(page)) {
			break
		}
		page = append(page, m)
	}
	if len(page) == 0 {
		_, err := q.lastAtLeast(ctx, token, from.Nonce) // a deletion may have begun meanwhile
		return nil, cmp.Or(err, errMissingMessage(from.Nonce))
	}
	return page, nil
}

// bisect finds a message among the stream's sequences up to that of probe, the queue's last.
func (q *Queues) bisect(ctx context.Context, token string, probe *Message, nonce uint64) (*Message, error) {
	for low, high := nonce+1, probe.seq; probe.Nonce != nonce; {
		// Every message between the probe and the one sought takes a sequence of its own.
		if probe.Nonce < nonce {
			low = probe.seq + (nonce - probe.Nonce)
		} else {
			high = min(high, probe.seq-(probe.Nonce-nonce))
		}
		if low > high {
			return nil, errMissingMessage(nonce)
		}
		middle := low + (high-low)/2
		r, err := q.stream.Get(ctx, log.Query{Seq: middle, NextFor: q.stream.Root + token})
		if errors.Is(err, store.ErrNotFound) {
			return nil, errMissingMessage(nonce)
		} else if err != nil {
			return nil, err
		}
		probe, err = decodeMessage(r)
		if err != nil {
			return nil, err
		}
		if probe.Nonce > nonce {
			high = middle - 1
		}
	}
	return probe, nil
}
