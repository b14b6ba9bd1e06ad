package peers

import (
	"bytes"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/shard"
)

// The client's later packets are held while another node is asked, so replies
// keep the order of the requests.

// awaitCluster answers a Subscribe or Info once this node knows the topic's
// peers and is sure to get its publications.
func (p *peer) awaitCluster(data, topic []byte) error {
	release, err := p.server.hub.Watch(shard.Name{Text: string(topic)})
	if err == nil {
		p.afterSync(data, release)
	}
	return err
}

// afterSync handles a packet again once all nodes have caught up with this one,
// and then calls release, even if the client has gone.
func (p *peer) afterSync(data []byte, release func()) {
	conn := p.client.Conn()
	data = bytes.Clone(data)
	conn.Hold()
	p.server.hub.AfterSync(func() {
		conn.Post(func() {
			p.answer(data, nil, true)
			conn.Resume()
		})
		conn.Loop().Post(loop.Func(func(*loop.Loop) { release() }), 0)
	})
}

// awaitDirect returns what to call with another node's verdict on a Message.
func (p *peer) awaitDirect(data []byte) func(error) {
	conn := p.client.Conn()
	data = bytes.Clone(data)
	conn.Hold()
	return func(refusal error) {
		conn.Post(func() {
			if refusal != nil {
				p.answer(data, refusal, true)
			}
			conn.Resume()
		})
	}
}
