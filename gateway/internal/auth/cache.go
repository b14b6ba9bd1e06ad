package auth

import (
	"maps"
	"time"
)

const (
	// maxCacheBytes bounds each half of the cache, in which an answer counts cachedWeight more than its grant.
	maxCacheBytes = 4 << 20
	cachedWeight  = 160
)

// answerCache keeps the back end's answers for a short time. New ones go into one half. When that
// is full or old it replaces the other, so nothing has to sweep. The caller holds a lock.
type answerCache struct {
	newer, older map[digest]cachedAnswer
	bytes        int       // in newer
	since        time.Time // of newer
	// generation counts the calls of forget. An answer that was asked for before one is not kept.
	generation uint64
}

type cachedAnswer struct {
	answer
	until time.Time
}

func (c *answerCache) get(key digest, now time.Time) (answer, bool) {
	entry, found := c.newer[key]
	if !found {
		entry = c.older[key]
	}
	return entry.answer, now.Before(entry.until)
}

func (c *answerCache) put(key digest, a answer, now time.Time, lifetime time.Duration) {
	if c.bytes > maxCacheBytes || now.Sub(c.since) > lifetime {
		c.newer, c.older, c.bytes, c.since = map[digest]cachedAnswer{}, c.newer, 0, now
	}
	c.newer[key] = cachedAnswer{a, now.Add(lifetime)}
	c.bytes += cachedWeight
	if a.grant != nil {
		c.bytes += len(a.grant.entries)
	}
}

func (c *answerCache) forget(subject string) {
	c.generation++
	theirs := func(_ digest, entry cachedAnswer) bool { return entry.grant.Subject() == subject }
	maps.DeleteFunc(c.newer, theirs)
	maps.DeleteFunc(c.older, theirs)
}
