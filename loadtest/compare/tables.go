package main

import (
	"cmp"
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
	{"large", "large", perDelivery, "large", result.CPU, nanoseconds},
	{"ticker", "ticker", perDelivery, "ticker", result.CPU, nanoseconds},
	{"ticker", "p99", "p99 latency", "ticker", p99, result.Micros},
	{"idle", "idle memory", "memory per connection", "idle", result.Memory, func(b float64) string { return result.Round(b) + " B" }},
	{"connect", "connect", "CPU per connection", "idle", result.CPU, nanoseconds},
	{"latency", "p99", "p99 at half load", "latency", p99, result.Micros},
	{"history", "rooms with history", perDelivery, "history", result.CPU, nanoseconds},
	{"sse", "sse", perDelivery, "sse", result.CPU, nanoseconds},
	{"poll", "poll", perDelivery, "poll", result.CPU, nanoseconds},
	{"publish", "/api/publish", perDelivery, "publish", result.CPU, nanoseconds},
}

func p99(r *result.Result) float64 { return float64(r.Figures.P99) }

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
	inSummary   bool
	// servers starts with the Signalbox that the summary and the list of peers' wins are about. The peers come last.
	servers   []string
	workloads []string

	// What the options have selected.
	rows    []*server
	columns []column
}

var tables = []table{{
	name: "plain", title: "Without TLS", image: "compare.svg", inSummary: true,
	servers: []string{
		"signalbox", "signalbox-io-uring", "signalbox-write", "signalbox-peers", "baseline",
		"bun", "uws", "y-webrtc", "nchan", "centrifuge",
	},
	workloads: []string{"burst", "mixed", "single", "rooms", "steady", "large", "idle", "connect", "latency"},
}, {
	name: "ticker", title: "With and without batching", image: "compare-ticker.svg", inSummary: true,
	servers:   []string{"signalbox", "signalbox-batch", "bun", "uws", "y-webrtc", "nchan", "centrifuge", "centrifuge-batch"},
	workloads: []string{"ticker"},
}, {
	name: "tls", title: "With TLS", image: "compare-tls.svg", tls: true, inSummary: true,
	servers:   []string{"signalbox", "signalbox-io-uring", "bun", "uws", "nchan", "centrifuge"}, // y-webrtc's server has no TLS
	workloads: []string{"burst", "mixed", "single", "rooms", "steady", "idle", "connect"},
}, {
	name: "loops", title: "On many event loops", image: "compare-loops.svg",
	servers:   []string{"signalbox-one-loop", "signalbox-loops"},
	workloads: []string{"rooms", "steady"},
}, {
	name: "centrifuge", title: "On the Centrifuge protocol", image: "compare-centrifuge.svg",
	servers:   []string{"signalbox-centrifuge", "centrifuge"},
	workloads: []string{"burst", "single", "rooms", "idle", "history"},
}, {
	name: "http", title: "Over HTTP", image: "compare-http.svg",
	servers:   []string{"signalbox", "baseline"},
	workloads: []string{"sse", "poll", "publish"},
}}

func (o *options) selectTables(servers []*server) (selected []table) {
	for _, t := range tables {
		t.rows = slices.DeleteFunc(slices.Clone(servers), func(s *server) bool {
			wanted := slices.Contains(o.Servers, cmp.Or(s.variantOf, s.name)) || (s.name == "baseline" && o.Baseline != "")
			return !wanted || !slices.Contains(t.servers, s.name)
		})
		t.columns = slices.DeleteFunc(slices.Clone(columns), func(c column) bool {
			return !slices.Contains(t.workloads, c.name) || !slices.Contains(o.Workloads, c.name)
		})
		if slices.Contains(o.Tables, t.name) && len(t.rows) > 0 && len(t.columns) > 0 {
			selected = append(selected, t)
		}
	}
	return selected
}

// subjects returns the rows that the summary and the list of peers' wins are about: the first Signalbox, also with a delay.
func (t table) subjects() []*server {
	return slices.DeleteFunc(slices.Clone(t.rows), func(s *server) bool { return cmp.Or(s.variantOf, s.name) != t.servers[0] })
}

// column returns the first selected column of a workload.
func (t table) column(name string) (column, bool) {
	i := slices.IndexFunc(t.columns, func(col column) bool { return col.name == name })
	if i < 0 {
		return column{}, false
	}
	return t.columns[i], true
}
