package polling

import (
	"encoding/binary"
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/cluster"
)

// contents is the state that an owner sends to a successor. The entries travel separately.
type contents struct {
	LastID, Cursor uint64
	Loss           loss
	Reader         readerKey
	MayRepeat      bool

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

// numbers returns the fields of an entry that cluster.AppendPublication leaves out.
func (e *entry) numbers(clients *uint64) []*uint64 {
	p := e.Publication
	return []*uint64{&p.Origin, &p.Serial, &p.Offset, &p.Epoch, clients}
}

// The kinds of entry.
const (
	entryPong = iota
	entryGap
	entryPublication
)

// encodeEntries writes each entry as its id, its kind and any publication.
func encodeEntries(entries []entry) (data []byte) {
	for _, e := range entries {
		data = binary.AppendUvarint(data, e.ID)
		switch e.Publication {
		case nil:
			data = append(data, entryPong)
		case gapMark:
			data = append(data, entryGap)
		default:
			data = cluster.AppendPublication(append(data, entryPublication), e.Publication)
			clients := uint64(e.Publication.Clients)
			for _, number := range e.numbers(&clients) {
				data = binary.AppendUvarint(data, *number)
			}
		}
	}
	return data
}

func decodeEntries(data []byte) (entries []entry, ok bool) {
	ok = true
	next := func() uint64 {
		number, size := binary.Uvarint(data)
		ok, data = ok && size > 0, data[max(size, 0):]
		return number
	}
	for ok && len(data) > 0 {
		e := entry{ID: next()}
		switch next() {
		case entryGap:
			e.Publication = gapMark
		case entryPublication:
			p, rest, whole := cluster.ReadPublication(data)
			// Each keeps its own bytes, so that dropping it frees them.
			p.Topic, p.Extra, p.Binary, p.Info = slices.Clone(p.Topic), slices.Clone(p.Extra), slices.Clone(p.Binary), slices.Clone(p.Info)
			e.Publication, data, ok = &p, rest, ok && whole
			var clients uint64
			for _, number := range e.numbers(&clients) {
				*number = next()
			}
			p.Clients = int(clients)
		}
		entries = append(entries, e)
	}
	return entries, ok
}

// inherit puts the old owner's entries before this mailbox's, and drops the repeats.
func (b *mailbox) inherit(old *contents, entries []entry, missed bool) {
	type key struct{ origin, serial uint64 }
	b.mu.Lock()
	defer b.mu.Unlock()
	newer, missed := slices.Clone(b.entries), missed || b.loss != nil
	b.discard(func(entry) bool { return true })
	b.lastID, b.cursor, b.reader, b.mayRepeat, b.loss = old.LastID, old.Cursor, old.Reader, old.MayRepeat, nil
	if old.Loss != (loss{}) {
		*b.ensureLoss() = old.Loss
	}
	had := map[key]bool{}
	for _, e := range entries {
		b.add(e)
		if e.Publication != nil && e.Publication.Serial != 0 {
			had[key{e.Publication.Origin, e.Publication.Serial}] = true
		}
	}
	if missed {
		newer = slices.Insert(newer, 0, entry{Publication: gapMark})
	}
	for _, e := range newer {
		if !had[key{e.Publication.Origin, e.Publication.Serial}] {
			b.lastID++
			b.add(entry{b.lastID, e.Publication})
		}
	}
}
