package drive

import (
	"errors"
	"fmt"
	"time"
)

// A workload holds defaults. One without InFlight only connects, and one without RoomSize has a single room.
type workload struct {
	Config
	content content
	backEnd bool // its senders do not subscribe, so their replies do not count among a subscriber's bytes
	drops   bool // its subscribers lose their connections, and resume
	// interleaved makes one connection send the bursts of all rooms in one write, alternating between their topics.
	// The next burst starts when every subscriber has all of the last one.
	interleaved bool
}

// Several senders take turns in burst and mixed, because a gateway lets one client send only 10,000 messages a second.
var workloads = []workload{
	{Config: Config{Workload: "burst", Protocol: "signal", Connections: 1000, InFlight: 64, Senders: 4}},
	{Config: Config{Workload: "single", Protocol: "signal", Connections: 1000, InFlight: 1}},
	{Config: Config{Workload: "rooms", Protocol: "signal", Connections: 4000, RoomSize: 4, InFlight: 1}},
	{Config: Config{Workload: "idle", Protocol: "signal", Connections: 15_000, RoomSize: 4, Duration: 5 * time.Second}},
	{Config: Config{Workload: "steady", Protocol: "signal", Connections: 4000, RoomSize: 4, InFlight: 1, Rate: 2000}},
	{Config: Config{Workload: "ticker", Protocol: "signal", Connections: 200, InFlight: 1, Rate: 200}},
	{
		Config:  Config{Workload: "large", Protocol: "signal", Connections: 400, RoomSize: 4, InFlight: 1, PayloadBytes: 16 << 10},
		content: records,
	},
	{
		Config: Config{
			Workload: "quotes", Protocol: "centrifuge", Connections: 20, Topics: symbols,
			InFlight: 1, Rate: 2000, PayloadBytes: quoteSize,
		},
		content: quotes, backEnd: true,
	},
	{
		Config:      Config{Workload: "mixed", Protocol: "signal,peers,events", Connections: 1000, RoomSize: 250, InFlight: 64, Senders: 16},
		interleaved: true,
	},
	{Config: Config{Workload: "connect", Protocol: "signal", Connections: 15_000, RoomSize: 4}},
	{Config: Config{Workload: "reconnect", Protocol: "centrifuge", Connections: 1000, RoomSize: 50, InFlight: 1, Rate: 500}, drops: true},
	// A session description is about 1,500 bytes.
	{Config: Config{Workload: "direct", Protocol: "direct", Connections: 2000, RoomSize: 2, InFlight: 1, PayloadBytes: 1500}},
	{Config: Config{Workload: "sse", Protocol: "sse", Connections: 1000, RoomSize: 10, InFlight: 1}},
	{Config: Config{Workload: "poll", Protocol: "poll", Connections: 1000, RoomSize: 10, InFlight: 1}},
	{Config: Config{Workload: "icepeak", Protocol: "icepeak", Connections: 1000, RoomSize: 10, InFlight: 1}},
	{Config: Config{Workload: "seed", Protocol: "seed", Connections: 1000, RoomSize: 10, InFlight: 1}},
}

// completeSeries fills in the defaults of plans that share their connections, and returns the layout that serves all.
func completeSeries(given []Plan) (plans []*plan, layout *plan, err error) {
	for _, g := range given {
		p, err := complete(g)
		if err != nil {
			return nil, nil, err
		}
		if layout == nil {
			layout = new(*p)
		} else if !p.sends() || !p.connectsLike(layout) {
			return nil, nil, fmt.Errorf("%s cannot use the connections of %s", p.Workload, layout.Workload)
		}
		layout.Senders, layout.InFlight = max(layout.Senders, p.Senders), max(layout.InFlight, p.InFlight)
		plans = append(plans, p)
	}
	if layout == nil {
		return nil, nil, errors.New("there is no workload to run")
	}
	return plans, layout, nil
}

func (p *plan) connectsLike(q *plan) bool {
	return p.Protocol == q.Protocol && p.AdminURL == q.AdminURL && p.History == q.History && p.interleaved == q.interleaved &&
		p.Connections == q.Connections && p.RoomSize == q.RoomSize && p.Topics == q.Topics && p.Loops == q.Loops &&
		p.Compression == q.Compression && p.membersSend == q.membersSend
}
