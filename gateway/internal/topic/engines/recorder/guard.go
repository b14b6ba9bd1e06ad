package recorder

import (
	"net/http"
	"slices"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/shard"
)

// Guard returns a history that says that nothing is missing only once the holder has confirmed that.
func (r *Recorder) Guard(history hub.History) hub.History { return guard{history, r} }

type guard struct {
	hub.History
	recorder *Recorder
}

// Read implements hub.History. A reader of a current value claims nothing, and so does not wait for the holder.
func (g guard) Read(topic string, q hub.Query, done func(hub.Excerpt, error)) {
	r := g.recorder
	if !r.active() || r.hub.Rules().For(topic).Latest && q.Since == nil && (q.Limit == 0 || q.Limit == 1) {
		g.History.Read(topic, q, done)
		return
	}
	r.confirm(func(c *coverage, err error) {
		if err != nil {
			done(hub.Excerpt{}, hub.WithStatus(http.StatusServiceUnavailable, err))
			return
		}
		g.History.Read(topic, q, func(excerpt hub.Excerpt, err error) {
			if c.misses(topic) {
				excerpt.Complete, excerpt.Broken = false, true
			}
			done(excerpt, err)
		})
	})
}

// NewCursor implements hub.History.
func (g guard) NewCursor(names []shard.Name, start hub.Start, allows func(topic string) bool) (hub.Cursor, error) {
	cursor, err := g.History.NewCursor(names, start, allows)
	if err != nil || start.Since == nil && start.After == "" || !g.recorder.active() {
		return cursor, err
	}
	return &guardedCursor{Cursor: cursor, guard: g, names: names, since: start.Since != nil, allows: allows}, nil
}

// guardedCursor asks the holder in its first Fill, and puts what is missing on its first page.
type guardedCursor struct {
	hub.Cursor
	guard  guard
	names  []shard.Name // nil once the holder has been asked
	since  bool
	allows func(topic string) bool
	gaps   []shard.Name
}

// nowhere is a position of no history.
var nowhere = hub.Position{Epoch: "-"}

func (c *guardedCursor) Fill(maxBytes int, done func(error)) {
	names := c.names
	if names == nil {
		c.Cursor.Fill(maxBytes, done)
		return
	}
	c.names = nil
	c.guard.recorder.confirm(func(known *coverage, err error) {
		if err == nil {
			err = c.judge(names, known)
		}
		if err != nil {
			done(hub.WithStatus(http.StatusServiceUnavailable, err))
			return
		}
		c.guard.Barrier(names, func(err error) { // for what the holder has stored meanwhile
			if err != nil {
				done(err)
				return
			}
			c.Cursor.Fill(maxBytes, done)
		})
	})
}

func (c *guardedCursor) judge(names []shard.Name, known *coverage) error {
	set := c.guard.recorder.hub.Rules()
	for _, name := range names {
		if name.Pattern && len(known.unheard(set.StoredPatterns())) > 0 || !name.Pattern && known.misses(name.Text) {
			c.gaps = append(c.gaps, name)
		}
	}
	if !c.since || len(c.gaps) == 0 {
		return nil
	}
	cursor, err := c.guard.History.NewCursor(names, hub.Start{Since: &nowhere}, c.allows)
	if err == nil {
		c.Cursor = cursor
	}
	return err
}

func (c *guardedCursor) Next(maxBytes int, accept func(*hub.Page) error) (hub.Page, error) {
	return c.Cursor.Next(maxBytes, func(page *hub.Page) error {
		for _, name := range c.gaps {
			if !slices.Contains(page.Gaps, name) {
				page.Gaps = append(page.Gaps, name)
			}
		}
		c.gaps = nil
		return accept(page)
	})
}
