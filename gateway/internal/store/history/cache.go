package history

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"
	"unsafe"

	"github.com/jellydator/ttlcache/v3"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sync/singleflight"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

const (
	// cacheBytes bounds the cache, and cacheLifetime is how long it keeps what nobody reads.
	cacheBytes    = 32 << 20
	cacheLifetime = time.Minute
	// maxFetches is how many messages all readers may wait for at a time, and fetchesAtOnce how many one reader may.
	maxFetches, fetchesAtOnce = 16, 8
)

var (
	// ErrMustWait is for a read that may not wait, of something that is not in the cache.
	ErrMustWait = errors.New("the publications are not in memory")
	// ErrGone is for a message that the store does not have.
	ErrGone = errors.New("the store no longer has the message")
)

// cache holds the bodies of messages and the publications of extents, the least recently used going first. Readers that
// want the same message share one fetch.
type cache struct {
	items    *ttlcache.Cache[cacheKey, cached]
	fetching singleflight.Group
	fetches  *semaphore.Weighted
}

type cacheKey struct {
	message
	start uint32 // of an extent, or 0 for the whole body
}

type cached struct {
	data    []byte
	entries []Entry // of an extent; they point into data
}

func newCache() *cache {
	const overhead = 384
	cost := func(item ttlcache.CostItem[cacheKey, cached]) uint64 {
		return uint64(overhead + cap(item.Value.data) + cap(item.Value.entries)*int(unsafe.Sizeof(Entry{})))
	}
	items := ttlcache.New(ttlcache.WithTTL[cacheKey, cached](cacheLifetime), ttlcache.WithMaxCost(cacheBytes, cost))
	return &cache{items: items, fetches: semaphore.NewWeighted(maxFetches)}
}

func (c *cache) get(key cacheKey) (value cached, found bool) {
	if item := c.items.Get(key); item != nil {
		return item.Value(), true
	}
	return value, false
}

func (c *cache) putBody(m message, body []byte) {
	if len(body) > tagSize {
		c.items.Set(cacheKey{message: m}, cached{data: body}, ttlcache.DefaultTTL)
	}
}

// body returns a message's body. It blocks if wait is set.
func (p *Partition) body(m message, wait bool) ([]byte, error) {
	c := p.history.cache
	if found, ok := c.get(cacheKey{message: m}); ok {
		return found.data, nil
	}
	if !wait {
		return nil, ErrMustWait
	}
	body, err, _ := c.fetching.Do(fmt.Sprint(m), func() (any, error) {
		if found, ok := c.get(cacheKey{message: m}); ok { // an earlier fetch has just ended
			return found.data, nil
		}
		body, err := p.fetch(p.history.ctx, m)
		c.putBody(m, body)
		return body, err
	})
	return body.([]byte), err
}

// fetch reads a message's body from the store.
func (p *Partition) fetch(ctx context.Context, m message) ([]byte, error) {
	fetches, stream := p.history.cache.fetches, p.streams.pages
	if m.inLog {
		stream = p.streams.Log
	}
	if err := fetches.Acquire(ctx, 1); err != nil {
		return nil, store.Classify(err)
	}
	defer fetches.Release(1)
	records, err := store.RetryValue(ctx, p.history.store, func(ctx context.Context) ([]log.Record, error) {
		records, err := stream.Fetch(ctx, []uint64{m.seq})
		if err != nil || len(records) > 0 {
			return records, err
		}
		if _, err := stream.Current(ctx, ""); err != nil { // a deposed leader may have answered
			return nil, err
		}
		return stream.Fetch(ctx, []uint64{m.seq})
	})
	if err != nil {
		return nil, err
	}
	if len(records) == 0 || len(records[0].Data) < tagSize || binary.BigEndian.Uint32(records[0].Data) != m.tag {
		return nil, ErrGone
	}
	return records[0].Data, nil
}

// content returns an extent's range of its message.
func (e *extent) content(body []byte) ([]byte, error) {
	end := int(e.start) + int(e.size)
	if end > len(body) {
		return nil, ErrGone
	}
	return body[e.start:end:end], nil
}

// entries returns an extent's publications, which the caller must not change. It blocks if wait is set.
func (p *Partition) entries(e *extent, wait bool) ([]Entry, error) {
	c, key := p.history.cache, cacheKey{p.messageOf(e), e.start}
	if found, ok := c.get(key); ok && found.entries[len(found.entries)-1].place() == e.place() {
		return found.entries, nil
	}
	body, err := p.body(key.message, wait)
	if err != nil {
		return nil, err
	}
	content, err := e.content(body)
	if err != nil {
		return nil, err
	}
	content = bytes.Clone(content) // or a small extent would keep all of its message in memory
	entries, ok := e.decode(make([]Entry, 0, min(e.span, e.size)), content)
	if !ok || len(entries) == 0 {
		return nil, ErrGone
	}
	c.items.Set(key, cached{data: content, entries: entries}, ttlcache.DefaultTTL)
	return entries, nil
}

func (p *Partition) isCached(e *extent) bool {
	return p.history.cache.items.Has(cacheKey{p.messageOf(e), e.start})
}

// warm brings extents into the cache, side by side.
func (p *Partition) warm(extents []extent) {
	var fetches errgroup.Group
	fetches.SetLimit(fetchesAtOnce)
	for i := range extents {
		if e := &extents[i]; !p.isLost(e) {
			fetches.Go(func() error {
				_, err := p.entries(e, true)
				return err
			})
		}
	}
	_ = fetches.Wait() // whoever reads an extent meets its error again
}

// Read appends the publications that an observer has been told of. It blocks unless they are the node's own.
func (p *Partition) Read(dst []Entry, a *Appended) (entries []Entry, err error) {
	body := a.body
	if body == nil {
		body, err = p.body(p.messageOf(&a.extent), true)
		if err != nil {
			return nil, err
		}
	}
	content, err := a.extent.content(body)
	if err != nil {
		return nil, err
	}
	entries, ok := a.extent.decode(dst, content)
	if !ok {
		return nil, ErrGone
	}
	return entries, nil
}

// Warm starts to bring the record of publications that an observer has been told of into the cache.
func (p *Partition) Warm(a *Appended) {
	m := p.messageOf(&a.extent)
	if !a.Own() && !p.history.cache.items.Has(cacheKey{message: m}) {
		go func() { _, _ = p.body(m, true) }() // Read meets the error again
	}
}
