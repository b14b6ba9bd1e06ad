package cluster

import (
	"encoding/binary"
	"fmt"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/shard/glob"
)

func appendPublication(dst []byte, p *hub.Publication) []byte {
	dst = binary.AppendUvarint(binary.AppendUvarint(appendBytes(dst, p.Topic), p.Serial), p.Src)
	return appendBytes(appendBytes(appendFlag(dst, p.Clashes), p.Extra), p.Binary)
}

func (r *reader) publication(origin uint64) hub.Publication {
	return hub.Publication{Topic: r.bytes(), Origin: origin, Serial: r.number(), Src: r.number(), Clashes: r.flag(), Extra: r.bytes(), Binary: r.bytes()}
}

// admit says why a message of a client's cannot be queued.
func (c *Cluster) admit(message []byte) error {
	if len(message) > c.maxPayload {
		return fmt.Errorf("the message is larger than NATS's max_payload of %d bytes", c.maxPayload)
	}
	return c.hasRoom()
}

// Publish implements hub.Cluster.
func (c *Cluster) Publish(p *hub.Publication) error {
	if !c.running.Load() {
		return nil
	}
	p.Origin, p.Serial = c.id, c.serial.Add(1)
	message := c.begin(kindPublish, len(p.Topic)+len(p.Extra)+len(p.Binary))
	header := len(message)
	message = appendPublication(message, p)
	if err := c.admit(message); err != nil {
		return err
	}
	c.enqueue(len(message), func() {
		topic := (&reader{rest: message[header:]}).bytes()
		c.notePublished(topic)
		c.publish(c.subjects.topic(topic), message)
		// Globs are not NATS wildcards, so the sender does the matching.
		message[1] = byte(kindForward)
		for _, id := range c.wantedBy(topic) {
			c.publish(c.subjects.node(id), message)
		}
	})
	return nil
}

func (c *Cluster) receivePublication(from uint64, r *reader, forwarded bool) {
	p := r.publication(from)
	n := c.nodeOf(from)
	if r.bad || forwarded && n.lastSerial == p.Serial { // it has just come by its topic
		return
	}
	n.lastSerial = p.Serial
	c.hub.Relay(p)
}

// Direct implements hub.Cluster.
func (c *Cluster) Direct(p *hub.Publication, dst uint64, later func() (done func(error))) error {
	to, inTopic := c.rosters.nodeOfPeer(p.Topic, dst)
	if !inTopic {
		if to = c.ownerOf(dst); to == 0 {
			return hub.ErrNoSuchPeer
		}
	}
	message := c.begin(kindDirect, len(p.Topic)+len(p.Extra))
	header := len(message)
	message = appendPublication(binary.AppendUvarint(message, dst), p)
	if err := c.admit(message); err != nil {
		return err
	}
	if inTopic {
		topic := string(p.Topic)
		c.enqueue(len(message), func() {
			c.notePublished([]byte(topic))
			c.publish(c.subjects.node(to), message)
		})
		return nil
	}
	// This node is not in the topic, or has not heard of the peer yet.
	done := later()
	c.Ask(to, serviceDirect, message[header:], func(reply []byte, err error) {
		if err == nil && !(&reader{rest: reply}).flag() {
			err = hub.ErrNoSuchPeer
		}
		done(err)
	})
	return nil
}

func (c *Cluster) serveDirect(from uint64, request []byte, reply func([]byte)) {
	r := reader{rest: request}
	dst, p := r.number(), r.publication(from)
	reply(appendFlag(nil, !r.bad && c.hub.RelayDirect(p, dst)))
}

// setPattern runs on the sending goroutine.
func (c *Cluster) setPattern(pattern string, present bool) {
	if c.patterns[pattern] = true; !present {
		delete(c.patterns, pattern)
	}
	c.publish(c.subjects.all(), appendFlag(appendBytes(c.begin(kindPattern, len(pattern)), pattern), present))
}

type remotePattern struct {
	*glob.Pattern
	generation uint32
}

func (c *Cluster) receivePattern(from uint64, text string, present bool) {
	n := c.nodeOf(from)
	pattern, err := glob.Compile(text)
	c.mu.Lock()
	defer c.mu.Unlock()
	if delete(n.patterns, text); present && err == nil {
		n.patterns[text] = remotePattern{pattern, n.generation}
	}
}

// wantedBy returns the nodes with a pattern that matches topic.
func (c *Cluster) wantedBy(topic []byte) (ids []uint64) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	for id, n := range c.nodes {
		for _, pattern := range n.patterns {
			if pattern.Match(string(topic)) {
				ids = append(ids, id)
				break
			}
		}
	}
	return ids
}
