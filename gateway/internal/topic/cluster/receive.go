package cluster

import (
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
)

// inboxSize leaves room, above the half at which reading pauses, for all the
// messages in one read.
const inboxSize = 8192

// pacedDialer makes connections that stop reading while this node is behind.
// The NATS client would drop messages instead; this way the server holds them,
// and if it gives up, that is a break like any other.
type pacedDialer struct{ c *Cluster }

func (d pacedDialer) Dial(network, address string) (net.Conn, error) {
	conn, err := net.DialTimeout(network, address, nats.DefaultTimeout)
	if err != nil {
		return nil, err
	}
	return pacedConn{conn, d.c}, nil
}

type pacedConn struct {
	net.Conn
	c *Cluster
}

func (p pacedConn) Read(data []byte) (int, error) {
	for p.c.running.Load() && (len(p.c.inbox) > inboxSize/2 || p.c.hub.Congested()) {
		time.Sleep(time.Millisecond)
	}
	return p.Conn.Read(data)
}

func (c *Cluster) receive() {
	check := time.NewTicker(heartbeatInterval / 2)
	defer check.Stop()
	for {
		select {
		case <-c.stop:
			return
		case <-check.C:
			c.checkNodes()
		case msg := <-c.inbox:
			c.server.Metrics.Contain(c.log, "a message from another node", func() { c.handle(msg) })
		}
	}
}

func (c *Cluster) handle(msg *nats.Msg) {
	if len(msg.Data) == 0 { // NATS's word that nobody is subscribed
		c.answered(msg.Subject, nil, ErrUnreachable)
		return
	}
	r := reader{rest: msg.Data}
	version, k, from := r.number(), kind(r.number()), r.number()
	if r.bad || version != wireVersion {
		return
	}
	switch k {
	case kindPublish, kindForward:
		c.receivePublication(from, &r, k == kindForward)
	case kindDirect:
		c.serveDirect(from, r.rest, func([]byte) {})
	case kindJoin, kindLeave:
		c.receiveMembers(from, msg.Sub, &r, k == kindJoin)
	case kindWho:
		topic := string(r.bytes())
		c.enqueue(len(topic), func() { c.sendRoster(topic) })
	case kindPattern:
		c.receivePattern(from, string(r.bytes()), r.flag())
	case kindHeartbeat:
		c.receiveHeartbeat(from, r.rest)
	case kindGoodbye:
		c.receiveGoodbye(from)
	case kindAsk:
		c.serve(from, Service(r.number()), r.rest, msg.Reply)
	case kindAnswer:
		c.answered(msg.Subject, r.rest, nil)
	}
}

// greeting is the ask number that a heartbeat's reply subject has.
const greeting = 0

func (c *Cluster) answered(subject string, reply []byte, err error) {
	number, bad := strconv.ParseUint(subject[strings.LastIndexByte(subject, '.')+1:], 10, 64)
	switch {
	case bad != nil:
	case number == greeting:
		c.alone.Store(true)
	default:
		c.asks.finish(number, reply, err)
	}
}
