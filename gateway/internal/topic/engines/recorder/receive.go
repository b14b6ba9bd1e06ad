package recorder

import (
	"time"

	"github.com/signalbox-gateway/signalbox/shard/glob"
)

// Receive takes an engine's publication, unless it is for the caller to deliver on this node. It waits for no longer
// than patience. Its error is only about the publication itself: what the store does not take is a gap.
func (r *Recorder) Receive(topic string, data []byte, patience time.Duration) (taken bool, err error) {
	if !r.engines.Attached() {
		return false, nil
	}
	changing := r.started.Load() && r.hub.Holds(topic)
	if changing && !r.store.Shared() {
		r.awaitRules(topic, patience)
		changing = false
	}
	set := r.hub.Rules()
	stored := set.AnyStored() && set.For(topic).Stored()
	if !stored && !changing {
		return false, nil
	}
	t, known := r.term.Load(), r.coverage.Load()
	if t != nil {
		known = t.coverage.Load()
	}
	switch {
	case stored && known.refuses(topic):
		return false, nil // so that it at least reaches those who are subscribed
	case stored && t != nil && (!changing || t.opened.Load()):
		return true, t.record(topic, data, patience)
	case changing || known == nil || !known.inOutage() && known.misses(topic):
		r.interrupt(topic) // nodes change their rules one by one, so nobody knows whether the holder stores this
	}
	return true, nil
}

// awaitRules keeps a publication behind the earlier ones of its topic, while that becomes stored or ceases to be.
func (r *Recorder) awaitRules(topic string, patience time.Duration) {
	for start := time.Now(); r.hub.Holds(topic) && time.Since(start) < patience; {
		time.Sleep(time.Millisecond)
	}
}

// interrupt tells this node's subscribers of a topic that they may have missed a publication.
func (r *Recorder) interrupt(topic string) {
	for _, name := range r.hub.Names() {
		if name.Text == topic || name.Pattern && glob.Match(name.Text, topic) {
			r.hub.Interrupt(name)
		}
	}
}

func (t *term) record(topic string, data []byte, patience time.Duration) error {
	if err := t.hub.MayPublish(nil, nil, []byte(topic)); err != nil {
		return err // nobody can subscribe to such a name either
	}
	if err := t.server.Limits.PacketChars.CheckChars(data); err != nil {
		t.add(entry{topic: topic, lost: true}, patience)
		return err
	}
	t.add(entry{topic: topic, data: string(data)}, patience)
	return nil
}
