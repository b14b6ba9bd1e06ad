package gateway_test

import (
	"encoding/binary"
	"errors"
	"net/http"

	"github.com/gobwas/ws"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// This file is a whole protocol that the hub has never heard of. It checks no grant, waits for no node and reads no
// history itself.

// toyFrame is every message of the protocol: an op, a number of 8 bytes, a topic after its length, and a body.
type toyFrame struct {
	op     byte
	number uint64
	topic  string
	body   string
}

const (
	toySubscribe   = iota + 1 // the number is the offset to resume after; the answer's is the newest
	toyPublish                // the answer's number is the offset
	toyPublication            // the number is the offset
	toyJoin                   // the body is the user
	toyLeave
	toyError
)

func (f toyFrame) append(dst []byte) []byte {
	dst = binary.BigEndian.AppendUint64(append(dst, f.op), f.number)
	dst = append(append(dst, byte(len(f.topic))), f.topic...)
	return append(dst, f.body...)
}

func parseToyFrame(data []byte) (toyFrame, error) {
	const head = 1 + 8 + 1
	if len(data) < head || len(data) < head+int(data[head-1]) {
		return toyFrame{}, errors.New("the frame is cut short")
	}
	end := head + int(data[head-1])
	return toyFrame{data[0], binary.BigEndian.Uint64(data[1:]), string(data[head:end]), string(data[end:])}, nil
}

type toyEnvelope struct{}

func (toyEnvelope) AppendPublication(dst []byte, p *hub.Publication) []byte {
	return toyFrame{toyPublication, p.Offset, string(p.Topic), string(p.Text())}.append(dst)
}

func (toyEnvelope) AppendPresence(dst []byte, e hub.PresenceEvent) []byte {
	f := toyFrame{op: toyLeave, topic: string(e.Topic), body: e.Who.User}
	if e.Joined {
		f.op = toyJoin
	}
	return f.append(dst)
}

func toyRoute(server *loop.Server, h *hub.Hub) *web.Route {
	kind := h.Register(hub.Protocol{Envelope: toyEnvelope{}, Framing: hub.BinaryFrames})
	endpoint := server.MessageEndpoint("toy")
	return &web.Route{Socket: func(in web.Incoming) {
		id, err := h.IDs.Next()
		if err != nil {
			in.Reject(http.StatusServiceUnavailable, err)
			return
		}
		s := &toySession{hub: h}
		h.InitConn(&s.client, kind, id, in.Conn)
		h.Identify(&s.client, in.Grant)
		in.Accept(endpoint, s)
	}}
}

type toySession struct {
	client   hub.Client
	hub      *hub.Hub
	backlogs []*hub.Backlog
}

func (s *toySession) Closed() { s.hub.Close(&s.client) }

func (s *toySession) reply(f toyFrame, err error) {
	if err != nil {
		f = toyFrame{op: toyError, topic: f.topic, body: err.Error()}
	}
	conn := s.client.Conn()
	conn.Queue(conn.Loop().Frame(ws.OpBinary, f.append(nil), conn.Deflate()))
}

func (s *toySession) Message(data []byte, _ bool) {
	f, err := parseToyFrame(data)
	switch {
	case err != nil:
		s.reply(f, err)
	case f.op == toySubscribe:
		s.subscribe(f.topic, f.number)
	case f.op == toyPublish:
		s.publish(f.topic, f.body)
	}
}

func (s *toySession) subscribe(topic string, after uint64) {
	options := hub.SubscribeOptions{Flags: hub.Members, From: &hub.Start{Since: &hub.Position{Offset: after}}, MustRecover: true}
	s.hub.Subscribe(&s.client, hub.Names(topic), options, func(sub hub.Subscribed, err error) {
		s.reply(toyFrame{op: toySubscribe, number: sub.Page.Head.Offset, topic: topic}, err)
		if sub.Backlog != nil {
			s.backlogs = append(s.backlogs, sub.Backlog)
			s.Drained()
		}
	})
}

// Drained sends what the client has missed, at the pace of its socket.
func (s *toySession) Drained() {
	room := func() int {
		if s.client.Conn().Congested() {
			return 0
		}
		return 4 << 10
	}
	send := func(page *hub.Page) {
		for i := range page.Publications {
			s.hub.Send(&s.client, &page.Publications[i])
		}
	}
	for ; len(s.backlogs) > 0; s.backlogs = s.backlogs[1:] {
		ended, err := s.backlogs[0].Drain(room, send, s.Drained)
		if !ended {
			return
		}
		if err != nil {
			s.reply(toyFrame{}, err)
		}
	}
}

func (s *toySession) publish(topic, body string) {
	p := s.hub.Draft(&s.client, []byte(topic))
	p.SetText([]byte(body))
	stored := false
	err := s.hub.Publish(&s.client, p, hub.PublishOptions{}, func() func(hub.Receipt, error) {
		stored = true
		return func(r hub.Receipt, err error) {
			s.client.Conn().Post(func() { s.reply(toyFrame{op: toyPublish, number: r.Offset, topic: topic}, err) })
		}
	})
	if err != nil || !stored {
		s.reply(toyFrame{op: toyPublish, topic: topic}, err)
	}
}
