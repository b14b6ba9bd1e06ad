package polling

import (
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/cluster"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// contents is the state that an owner sends to a successor. The entries travel separately.
type contents struct {
	LastID, Cursor uint64
	Loss           loss
	Reader         readerKey
	MayRepeat      bool
	Owed           []string `json:",omitempty"` // the latest topics whose value is not among the entries yet

	// The owner's positions before it listed the entries, and after.
	Positions, Later map[uint64]cluster.Position
	Unsure           bool // the owner could not read a history, so it may lack publications
}

// misses reports whether a publication may be in neither mailbox: the successor
// had it before it subscribed, at the given positions, and the owner did not yet.
func (c *contents) misses(successor map[uint64]cluster.Position) bool {
	for node, position := range successor {
		if position.Alive && c.Positions[node].Complete < position.Received {
			return true
		}
	}
	return false
}

// The kinds of entry.
const (
	entryPong = iota
	entryGap
	entryPublication
)

// encodeEntries writes each message as its id, its kind and any publication, with the fields
// that cluster.AppendPublication leaves out.
func encodeEntries(entries []entry) (data []byte) {
	for _, e := range entries {
		switch e.Run {
		case pongMark:
			data = varint.Append(data, e.ID, entryPong)
		case gapMark:
			data = varint.Append(data, e.ID, entryGap)
		}
		for i, p := range e.Run.Publications {
			data = cluster.AppendPublication(varint.Append(data, e.before()+1+uint64(i), entryPublication), p)
			data = varint.Append(data, p.Origin, p.Serial, p.Offset, uint64(p.Counted))
		}
	}
	return data
}

func decodeEntries(data []byte) (entries []entry, ok bool) {
	r := varint.Reader{Rest: data}
	for len(r.Rest) > 0 {
		e := entry{r.Number(), pongMark}
		switch r.Number() {
		case entryGap:
			e.Run = gapMark
		case entryPublication:
			p, rest, whole := cluster.ReadPublication(r.Rest)
			if !whole {
				return nil, false
			}
			p.Own() // so that dropping it frees its bytes
			r.Rest = rest
			p.Origin, p.Serial, p.Offset, p.Counted = r.Number(), r.Number(), r.Number(), int(r.Number())
			e.Run = hub.NewRun(&p)
		}
		entries = append(entries, e)
	}
	return entries, !r.Bad
}

// inherit puts the old owner's entries before this mailbox's, and drops the repeats.
func (b *mailbox) inherit(old *contents, entries []entry, missed bool) {
	type key struct {
		origin, serial uint64
		topic          string // since each partition of the history has its own serials
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	newer, missed := slices.Clone(b.entries), missed || b.loss != nil
	b.discard(func(entry) bool { return true })
	b.lastID, b.cursor, b.reader, b.mayRepeat, b.loss = old.LastID, old.Cursor, old.Reader, old.MayRepeat, nil
	if old.Loss != (loss{}) {
		*ensure(&b.loss) = old.Loss
	}
	had := map[key]bool{}
	for _, e := range entries {
		b.add(e)
		for _, p := range e.Run.Publications {
			had[key{p.Origin, p.Serial, string(p.Topic)}] = p.Serial != 0
		}
	}
	if missed {
		b.addNext(gapMark)
	}
	for _, e := range newer {
		if e.Run == gapMark {
			b.addNext(gapMark)
		}
		for _, p := range e.Run.Publications {
			if !had[key{p.Origin, p.Serial, string(p.Topic)}] {
				b.addNext(hub.NewRun(p))
			}
		}
	}
}
