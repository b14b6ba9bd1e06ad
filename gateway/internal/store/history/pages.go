package history

import (
	"cmp"
	"context"
	"math/rand/v2"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	// pageBytes is large because each page is a file, and takes a kilobyte of JetStream's memory.
	pageBytes = recordBytes
	// An extent with a 16th of a page is merged no further. It still shares its page unless it has half of one.
	largeShare, ownPageShare = 16, 2
	// maxSpan keeps an extent's span within its field, however many offsets have been removed.
	maxSpan = 1 << 20

	pageSubject = "page"
)

// pageWriter packs topics' publications into pages.
type pageWriter struct {
	stream   *log.Stream
	size     int   // of a page
	tier     level // of the pages that extents share
	reserved bool  // it may use the store's headroom
	owner    func(data []byte) Owner

	// The extent that is being made.
	content       []byte
	first, newest Entry
	owned         map[Owner]int
	own           []byte // scratch space for a page that it has to itself

	// The shared page that is being filled, and the extents that wait for its sequence.
	shared  []byte // empty if there is none
	sharers []*extent
	tag     uint32
}

func newPageWriter(stream *log.Stream, maxPayload int, opts *Options) *pageWriter {
	size := min(cmp.Or(opts.PageBytes, pageBytes), maxPayload-tagSize)
	return &pageWriter{stream: stream, size: size, tier: firstTier, owner: opts.Owner, owned: map[Owner]int{}}
}

// add takes a topic's next publication, and appends any extent that it has finished to made. An extent knows its page
// after flush.
func (w *pageWriter) add(ctx context.Context, made []*extent, e Entry) (_ []*extent, err error) {
	if len(w.content) > 0 && (len(w.content)+len(e.Data)+entryOverhead > w.size || e.Offset-w.first.Offset >= maxSpan) {
		made, err = w.cut(ctx, made)
	}
	if len(w.content) == 0 {
		w.first, w.newest = e, Entry{}
	}
	before := len(w.content)
	w.content = appendEntry(w.content, e, w.newest)
	w.newest = e
	if owner := w.owner(e.Data); owner != 0 {
		w.owned[owner] += len(w.content) - before
	}
	return made, err
}

// cut finishes the extent that is being made, if there is one, and appends it to made.
func (w *pageWriter) cut(ctx context.Context, made []*extent) (_ []*extent, err error) {
	content := w.content
	if len(content) == 0 {
		return made, nil
	}
	w.content = content[:0]
	e := &extent{
		last: w.newest.Offset, serial: w.newest.Serial, time: w.newest.Time, size: uint32(len(content)),
		span: uint32(w.newest.Offset - w.first.Offset + 1), age: uint32((w.newest.Time - w.first.Time + int64(time.Second) - 1) / int64(time.Second)),
	}
	for owner, bytes := range w.owned {
		if bytes > int(e.owned) {
			e.owner, e.owned = owner, uint32(bytes)
		}
	}
	clear(w.owned)
	e.level = w.tier
	if len(content) >= w.size/largeShare {
		e.level = large
	}
	if len(content) >= w.size/ownPageShare {
		e.tag, e.start, e.pageSize = rand.Uint32(), tagSize, e.size
		w.own = append(appendTag(w.own[:0], e.tag), content...)
		e.seq, err = w.write(ctx, w.own)
		return append(made, e), err
	}
	if len(w.shared)+len(content) > w.size {
		err = w.flush(ctx)
	}
	if len(w.shared) == 0 {
		w.tag = rand.Uint32()
		w.shared = appendTag(w.shared, w.tag)
	}
	e.tag, e.start = w.tag, uint32(len(w.shared))
	w.shared = append(w.shared, content...)
	w.sharers = append(w.sharers, e)
	return append(made, e), err
}

// flush writes the shared page, if there is one.
func (w *pageWriter) flush(ctx context.Context) error {
	if len(w.shared) == 0 {
		return nil
	}
	// Two pages of this size do not fit in one of JetStream's blocks, so deleting a page takes it off the disk.
	seq, err := w.write(ctx, padded(w.shared, w.size/largeShare))
	for _, e := range w.sharers {
		e.seq, e.pageSize = seq, uint32(len(w.shared)-tagSize)
	}
	w.shared, w.sharers = w.shared[:0], nil
	return err
}

// write may store a page twice. The copy that no extent names becomes garbage.
func (w *pageWriter) write(ctx context.Context, body []byte) (uint64, error) {
	page := log.Append{Stream: w.stream, Reserved: w.reserved}
	return page.Send(ctx, func() []*nats.Msg { return []*nats.Msg{w.stream.Message(pageSubject, body)} })
}

// padded returns body with zeros added, if it is shorter than size.
func padded(body []byte, size int) []byte {
	return append(body, make([]byte, max(0, size-len(body)))...)
}

func values(made []*extent) []extent {
	extents := make([]extent, len(made))
	for i, e := range made {
		extents[i] = *e
	}
	return extents
}
