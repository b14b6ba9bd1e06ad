package main

import (
	"slices"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/rig"
)

// A column is one figure of one trial. Less is better.
type column struct {
	name    string // as in --workloads
	title   string
	measure string
	trial   string
	figure  func(*result.Result) float64
	format  func(float64) string
}

const perDelivery = "CPU per delivery"

// Opening the idle connections is the connect storm, so one trial gives both figures.
var columns = []column{
	{"burst", "burst", perDelivery, "burst", rig.CPU, nanoseconds},
	{"mixed", "mixed", perDelivery, "mixed", rig.CPU, nanoseconds},
	{"single", "single", perDelivery, "single", rig.CPU, nanoseconds},
	{"rooms", "rooms", perDelivery, "rooms", rig.CPU, nanoseconds},
	{"steady", "steady", perDelivery, "steady", rig.CPU, nanoseconds},
	{"idle", "idle memory", "memory per connection", "idle", rig.Memory, func(b float64) string { return result.Round(b) + " B" }},
	{"connect", "connect", "CPU per connection", "idle", rig.CPU, nanoseconds},
	{"latency", "p99", "p99 at half load", "latency", func(r *result.Result) float64 { return float64(r.Figures.P99) }, result.Micros},
	{"history", "rooms with history", perDelivery, "history", rig.CPU, nanoseconds},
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
	// servers starts with the Signalbox that the targets and the list of peers' wins are about.
	servers []string
	// targets holds each column's least ratio of the best peer's figure to ours. A column with 0 has no target.
	targets map[string]float64
}

var tables = []table{{
	name: "plain", title: "Without TLS", image: "compare.svg",
	servers: []string{
		"signalbox", "signalbox-io-uring", "signalbox-write", "signalbox-peers", "baseline",
		"bun", "uws", "y-webrtc", "nchan", "centrifuge",
	},
	targets: map[string]float64{
		"burst": 3, "mixed": 2.5, "single": 1.5, "rooms": 1.35, "steady": 1.2, "idle": 1.8, "connect": 1.1, "latency": 0,
	},
}, {
	name: "tls", title: "With TLS", image: "compare-tls.svg", tls: true,
	servers: []string{"signalbox", "signalbox-io-uring", "bun", "uws", "nchan", "centrifuge"}, // y-webrtc's server has no TLS
	targets: map[string]float64{"burst": 1.1, "mixed": 1.1, "single": 1.1, "rooms": 1.1, "steady": 1.1, "idle": 1.1, "connect": 1.1},
}, {
	name: "centrifuge", title: "On the Centrifuge protocol", image: "compare-centrifuge.svg",
	servers: []string{"signalbox-centrifuge", "centrifuge"},
	targets: map[string]float64{"burst": 8, "single": 2.5, "rooms": 4, "idle": 30, "history": 1.5},
}}

// A selection is the part of a table that the options ask for.
type selection struct {
	table
	rows    []server
	columns []column
}

func (o *options) selectTables() (selected []selection) {
	for _, t := range tables {
		s := selection{table: t}
		for _, name := range t.servers {
			if slices.Contains(o.Servers, name) || (name == "baseline" && o.Baseline != "") {
				s.rows = append(s.rows, servers[slices.IndexFunc(servers, func(s server) bool { return s.name == name })])
			}
		}
		for _, c := range columns {
			if _, has := t.targets[c.name]; has && slices.Contains(o.Workloads, c.name) {
				s.columns = append(s.columns, c)
			}
		}
		if slices.Contains(o.Tables, t.name) && len(s.rows) > 0 && len(s.columns) > 0 {
			selected = append(selected, s)
		}
	}
	return selected
}

func (t selection) has(name string) bool {
	return slices.ContainsFunc(t.rows, func(s server) bool { return s.name == name })
}
