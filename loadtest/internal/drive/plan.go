// Package drive runs one workload against a server: it connects, sends, checks every delivery and measures.
//
// Subscribers are grouped in rooms. Each room has a few senders, whose payloads carry a stamp that says who sent them,
// when and in which order.
package drive

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/client"
)

// Config is the part of a Plan that package loadtest makes public. Fields left at zero take the workload's defaults.
// The tags declare flags of "signalbox bench".
type Config struct {
	Workload string              `kong:"-"` // one of those in docs/bench.md
	URLs     []string            `kong:"-"` // the servers; each room is spread over all of them
	Sources  []netip.Addr        `kong:"-"` // local addresses to connect from, in turn
	Token    string              `kong:"-"` // sent as a bearer token
	TLS      *tls.Config         `kong:"-"` // for wss and https URLs
	PIDs     []int               `kong:"-"` // server processes on this machine, whose CPU and memory are reported
	Progress func(status string) `kong:"-"` // if set, receives a line of status a few times a second

	Protocol     string        `placeholder:"NAME" help:"signal, peers, direct, centrifuge, sse, poll, events, icepeak, seed or nchan; commas mix several (default: the workload's)."`
	Connections  int           `short:"c" placeholder:"N" help:"Subscribers."`
	RoomSize     int           `placeholder:"N" help:"Subscribers in a room."`
	Topics       int           `placeholder:"N" help:"Topics of a room, which its messages take in turn."`
	Senders      int           `placeholder:"N" help:"Senders in a room."`
	InFlight     int           `placeholder:"N" help:"Messages in flight in a room, in a closed loop."`
	PayloadBytes int           `name:"size" placeholder:"BYTES" help:"Data in a message."`
	Compression  bool          `help:"Have subscribers ask for permessage-deflate, or gzip on /events. The gateway that bench starts gets this flag too."`
	Rate         float64       `short:"r" placeholder:"N" help:"Messages a second over all rooms, in place of a closed loop; for idle and connect, connections a second."`
	DropRate     float64       `placeholder:"N" help:"Subscribers a second that lose their connection and resume (default for reconnect: each one every 2s)."`
	Duration     time.Duration `short:"d" placeholder:"5s" help:"How long to measure, or to hold idle connections."`
	Warmup       time.Duration `placeholder:"1s" help:"Traffic before measuring starts."`
	Timeout      time.Duration `placeholder:"10s" help:"How long to wait without progress before the rest counts as lost."`
	Dialing      int           `placeholder:"256" help:"Connections being set up at once."`
	Loops        int           `name:"threads" placeholder:"N" help:"The generator's event loops (default: half the cores)."`
}

// A Plan describes a run.
type Plan struct {
	Config
	History  bool    // the server must keep the topics' history; a DropRate implies it
	AdminURL string  // if set, the senders call the back-end API there
	Shared   *Shared // if set, joins several generators in the same rooms
}

// Shared lets several generators fill the same rooms, in which one of them sends a set number of messages.
type Shared struct {
	Name     string // of the rooms: at most eight letters or digits
	Messages int    // per room; at least those in flight
	Sends    bool   // whether this generator is the one
	// Barrier returns once every generator has called it equally often.
	Barrier func() error
}

const (
	defaultPayload = 128
	maxPayload     = 60_000
	maxInFlight    = 1<<slotBits - 1
	maxSenders     = 1<<senderBits - 1
	maxRooms       = 1<<roomBits - 1
	maxTopics      = 1_000_000
)

// plan is a Plan with every default filled in.
type plan struct {
	Plan
	protocols   []*client.Protocol // of the subscribers
	protocol    *client.Protocol   // of the senders
	interleaved bool               // see workload
	membersSend bool               // senders are subscribers, not connections of their own
	content     content
	payloads    payloads
	// defaultSize is set when the user chose no size, so that a limit of the machine may lower it.
	defaultSize bool
}

// Check returns what is wrong with p's shape, without touching the network.
func (p *Plan) Check() error {
	_, err := complete(*p)
	return err
}

// NeedsHistory reports whether p is valid and requires the server to keep its topics' history.
func (p *Plan) NeedsHistory() bool {
	completed, err := complete(*p)
	return err == nil && completed.History
}

func complete(given Plan) (*plan, error) {
	d, err := find("workload", given.Workload, workloads, func(w workload) string { return w.Workload })
	if err != nil {
		return nil, err
	}
	p := &plan{Plan: given, interleaved: d.interleaved, content: d.content, defaultSize: given.Connections == 0}
	p.Protocol = cmp.Or(p.Protocol, d.Protocol)
	p.protocols, err = findProtocols(p.Protocol)
	if err != nil {
		return nil, err
	}
	p.protocol = p.protocols[0]
	if p.AdminURL != "" {
		p.protocol = client.API
	}
	p.membersSend = p.protocol.MembersSend && (!d.backEnd || p.protocol.OneTopic || p.protocol.Addressed)
	p.Connections = cmp.Or(p.Connections, d.Connections)
	p.RoomSize = min(cmp.Or(p.RoomSize, d.RoomSize, p.Connections), p.Connections)
	p.Topics = cmp.Or(p.Topics, d.Topics, 1)
	p.Duration = cmp.Or(p.Duration, d.Duration)
	p.Timeout = cmp.Or(p.Timeout, 10*time.Second)
	p.Dialing = cmp.Or(p.Dialing, 256)
	p.Loops = cmp.Or(p.Loops, max(runtime.GOMAXPROCS(0)/2, 1))
	if d.InFlight == 0 {
		p.Senders, p.InFlight, p.PayloadBytes = 0, 0, 0
	} else {
		p.completeTraffic(d)
	}
	if err := p.check(); err != nil {
		return nil, err
	}
	if p.sends() {
		p.payloads = p.content.payloads(p.PayloadBytes)
	}
	return p, nil
}

func (p *plan) completeTraffic(d workload) {
	switch {
	case p.protocol.OneSender:
		d.Senders = 1
	case p.protocol.Addressed:
		d.Senders = min(p.RoomSize, maxSenders)
	}
	if p.protocol.LatestWins || p.Topics > 1 {
		d.InFlight = 1
	}
	p.Senders = cmp.Or(p.Senders, max(min(d.Senders, p.RoomSize), 1))
	p.InFlight = cmp.Or(p.InFlight, d.InFlight)
	p.PayloadBytes = cmp.Or(p.PayloadBytes, d.PayloadBytes, defaultPayload)
	p.Rate = cmp.Or(p.Rate, d.Rate)
	if d.drops {
		p.DropRate = cmp.Or(p.DropRate, float64(p.Connections)/dropEvery.Seconds())
	}
	p.History = p.History || p.DropRate > 0
	p.Duration = cmp.Or(p.Duration, 5*time.Second)
	p.Warmup = cmp.Or(p.Warmup, min(p.Duration/4, time.Second))
}

func findProtocols(list string) (protocols []*client.Protocol, err error) {
	for name := range strings.SplitSeq(list, ",") {
		name = strings.TrimSpace(name)
		if name == "packet" {
			name = "peers"
		}
		p, err := find("protocol", name, client.Protocols, func(p *client.Protocol) string { return p.Name })
		if err != nil {
			return nil, err
		}
		if !p.Mixes && strings.Contains(list, ",") {
			return nil, fmt.Errorf("the %s protocol cannot share a room with other protocols", name)
		}
		protocols = append(protocols, p)
	}
	return protocols, nil
}

func find[T any](kind, name string, all []T, nameOf func(T) string) (found T, err error) {
	var names []string
	for _, item := range all {
		names = append(names, nameOf(item))
	}
	if i := slices.Index(names, name); i >= 0 {
		return all[i], nil
	}
	return found, fmt.Errorf("there is no %s %q: choose from %s", kind, name, strings.Join(names, ", "))
}

func (p *plan) check() error {
	for _, url := range p.URLs {
		if _, err := client.ParseURL(url); err != nil {
			return err
		}
	}
	type bound struct {
		name             string
		value, low, high int
	}
	bounds := []bound{
		{"connections", p.Connections, 1, maxRooms},
		{"room size", p.RoomSize, 1, maxRooms},
		{"topics", p.Topics, 1, maxTopics},
		{"dialing", p.Dialing, 1, maxRooms},
		{"loops", p.Loops, 1, 1024},
	}
	if p.sends() {
		smallest, largest := p.content.sizes()
		bounds = append(bounds, bound{"senders", p.Senders, 1, min(p.RoomSize, maxSenders)},
			bound{"in-flight", p.InFlight, 1, maxInFlight}, bound{"payload size", p.PayloadBytes, smallest, largest})
	}
	for _, b := range bounds {
		switch {
		case b.low == b.high && b.value != b.low:
			return fmt.Errorf("%s must be %d, not %d", b.name, b.low, b.value)
		case b.value < b.low || b.value > b.high:
			return fmt.Errorf("%s must be from %d to %d, not %d", b.name, b.low, b.high, b.value)
		}
	}
	switch {
	case !isRate(p.Rate):
		return fmt.Errorf("the rate must be from 0.001 to 1e9 a second, not %v", p.Rate)
	case p.Duration < 0 || p.Warmup < 0 || p.Timeout < 0:
		return errors.New("a duration cannot be negative")
	case p.Connections%p.RoomSize != 0:
		return fmt.Errorf("%d connections do not fill rooms of %d: take %d", p.Connections, p.RoomSize,
			p.Connections-p.Connections%p.RoomSize)
	case p.protocol.OneSender && p.Senders > 1:
		return fmt.Errorf("a room of the %s protocol has one sender", p.Protocol)
	case p.protocol.OneTopic && p.Topics > 1:
		return fmt.Errorf("a room of the %s protocol has one topic", p.Protocol)
	case p.protocol.LatestWins && p.InFlight > 1:
		return fmt.Errorf("%s may skip values, so it takes one message in flight, or a fixed rate", p.Protocol)
	case p.protocol.Addressed && p.sends() && p.RoomSize < 2:
		return errors.New("direct messages need rooms of at least 2")
	case p.protocol.OnlyStrings && p.content != filler:
		return fmt.Errorf("the %s protocol does not relay JSON objects unchanged", p.Protocol)
	case p.Compression && slices.ContainsFunc(p.protocols, func(q *client.Protocol) bool { return q.Plain }):
		return errors.New("the sse and poll protocols have no compression")
	}
	return p.checkDrops()
}

func isRate(perSecond float64) bool {
	return perSecond == 0 || (perSecond >= 0.001 && perSecond <= 1e9)
}

// sends reports whether the workload has traffic.
func (p *plan) sends() bool { return p.InFlight != 0 }

func (p *plan) rooms() int { return p.Connections / p.RoomSize }

// socketsPerRoom counts a room's subscribers and the senders that are not among them.
func (p *plan) socketsPerRoom() int {
	if p.membersSend {
		return p.RoomSize
	}
	return p.RoomSize + p.Senders
}

func (p *plan) sockets() int { return p.rooms() * p.socketsPerRoom() }

// audience is the number of deliveries of one message.
func (p *plan) audience() int {
	if p.protocol.Addressed {
		return 1
	}
	return p.RoomSize
}
