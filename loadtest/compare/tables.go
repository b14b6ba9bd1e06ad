package main

import (
	"slices"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
)

// A column is one figure of one trial. Less is better.
type column struct {
	name    string // as in --workloads
	title   string
	measure string
	trial   string
	figure  result.Figure
	format  func(float64) string
}

const perDelivery = "CPU per delivery"

// Opening the idle connections is the connect storm, so one trial gives both figures.
var columns = []column{
	{"burst", "burst", perDelivery, "burst", result.CPU, nanoseconds},
	{"mixed", "mixed", perDelivery, "mixed", result.CPU, nanoseconds},
	{"single", "single", perDelivery, "single", result.CPU, nanoseconds},
	{"rooms", "rooms", perDelivery, "rooms", result.CPU, nanoseconds},
	{"steady", "steady", perDelivery, "steady", result.CPU, nanoseconds},
	{"idle", "idle memory", "memory per connection", "idle", result.Memory, func(b float64) string { return result.Round(b) + " B" }},
	{"connect", "connect", "CPU per connection", "idle", result.CPU, nanoseconds},
	{"latency", "p99", "p99 at half load", "latency", func(r *result.Result) float64 { return float64(r.Figures.P99) }, result.Micros},
	{"history", "rooms with history", perDelivery, "history", result.CPU, nanoseconds},
	{"sse", "sse", perDelivery, "sse", result.CPU, nanoseconds},
	{"poll", "poll", perDelivery, "poll", result.CPU, nanoseconds},
	{"publish", "/api/publish", perDelivery, "publish", result.CPU, nanoseconds},
}

func nanoseconds(ns float64) string {
	if ns < 999.5 {
		return result.Round(ns) + " ns"
	}
	return result.Micros(ns / 1000)
}

// A table compares some servers in some columns.
type table struct {
	name, title string
	image       string
	tls         bool
	summary     []string // the titles of its two columns in the summary, if it is there
	// servers starts with the Signalbox that the targets and the list of peers' wins are about. The peers come last.
	servers []string
	// targets holds each column's least ratio of the best peer's figure to ours. A column with 0 has no target.
	targets map[string]float64

	// What the options have selected.
	rows    []*server
	columns []column
}

var tables = []table{{
	name: "plain", title: "Without TLS", image: "compare.svg", summary: []string{"Signalbox", "Best other server"},
	servers: []string{
		"signalbox", "signalbox-io-uring", "signalbox-write", "signalbox-peers", "baseline",
		"bun", "uws", "y-webrtc", "nchan", "centrifuge",
	},
	targets: map[string]float64{
		"burst": 3, "mixed": 2.5, "single": 1.5, "rooms": 1.35, "steady": 1.2, "idle": 1.8, "connect": 1.1, "latency": 0,
	},
}, {
	name: "tls", title: "With TLS", image: "compare-tls.svg", tls: true, summary: []string{"Signalbox, TLS", "Best other server, TLS"},
	servers: []string{"signalbox", "signalbox-io-uring", "bun", "uws", "nchan", "centrifuge"}, // y-webrtc's server has no TLS
	targets: map[string]float64{"burst": 1.1, "mixed": 1.1, "single": 1.1, "rooms": 1.1, "steady": 1.1, "idle": 1.1, "connect": 1.1},
}, {
	name: "centrifuge", title: "On the Centrifuge protocol", image: "compare-centrifuge.svg",
	servers: []string{"signalbox-centrifuge", "centrifuge"},
	targets: map[string]float64{"burst": 8, "single": 2.5, "rooms": 4, "idle": 30, "history": 1.5},
}, {
	name: "http", title: "Over HTTP", image: "compare-http.svg",
	servers: []string{"signalbox", "baseline"},
	targets: map[string]float64{"sse": 0, "poll": 0, "publish": 0},
}}

func (o *options) selectTables() (selected []table) {
	for _, t := range tables {
		t.rows = slices.DeleteFunc(slices.Clone(servers), func(s *server) bool {
			wanted := slices.Contains(o.Servers, s.name) || (s.name == "baseline" && o.Baseline != "")
			return !wanted || !slices.Contains(t.servers, s.name)
		})
		t.columns = slices.DeleteFunc(slices.Clone(columns), func(c column) bool {
			_, has := t.targets[c.name]
			return !has || !slices.Contains(o.Workloads, c.name)
		})
		if slices.Contains(o.Tables, t.name) && len(t.rows) > 0 && len(t.columns) > 0 {
			selected = append(selected, t)
		}
	}
	return selected
}
