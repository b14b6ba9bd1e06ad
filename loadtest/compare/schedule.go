package main

import (
	"cmp"
	"crypto/tls"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/drive"
)

// A series is trials that follow each other on one server process and one set of connections.
type series struct {
	tls, history bool
	admin        string // the address of a gateway's admin listener, if the trials need one
	trials       []string
	connections  int
}

// allSeries shares connections wherever trials have the same rooms, because connecting takes longer than measuring.
// rooms comes before steady and latency, so that a JavaScript host has compiled its code by then.
var allSeries = []series{
	{trials: []string{"single", "burst"}, connections: 1000},
	{trials: []string{"mixed"}, connections: 1000},
	{trials: []string{"rooms", "steady", "latency"}, connections: 4000},
	{trials: []string{"large"}, connections: 400},
	{trials: []string{"ticker"}, connections: 200},
	{trials: []string{"idle"}, connections: 15_000},
	{history: true, trials: []string{"history"}, connections: 4000},
	{tls: true, trials: []string{"single", "burst"}, connections: 1000},
	{tls: true, trials: []string{"mixed"}, connections: 1000},
	{tls: true, trials: []string{"idle", "rooms", "steady"}, connections: 4000},
	{trials: []string{"sse"}, connections: 1000},
	{trials: []string{"poll"}, connections: 1000},
	{admin: "127.0.0.1:0", trials: []string{"publish"}, connections: 100},
}

// A job is one server's part of a series: only the trials that some table needs.
type job struct {
	series
	server *server
}

// A key names the runs of one trial on one server. Tables that have the same key share its runs.
type key struct {
	tls           bool
	trial, server string
}

// schedule returns one round: for each series, the jobs of the servers that take turns in it.
func (c *comparison) schedule() (round [][]job) {
	needed := map[key]bool{}
	for _, t := range c.tables {
		for _, s := range t.rows {
			for _, col := range t.columns {
				needed[key{t.tls, col.trial, s.name}] = true
				if col.trial == "steady" || col.trial == "latency" {
					needed[key{t.tls, "rooms", s.name}] = true
				}
			}
		}
	}
	for _, each := range allSeries {
		var jobs []job
		for _, s := range c.servers {
			j := job{each, s}
			j.trials = slices.DeleteFunc(slices.Clone(each.trials), func(trial string) bool { return !needed[key{each.tls, trial, s.name}] })
			if len(j.trials) > 0 {
				jobs = append(jobs, j)
			}
		}
		if len(jobs) > 0 {
			round = append(round, jobs)
		}
	}
	return round
}

func (j job) readsMemory() bool { return j.trials[0] == "idle" }

// scaled applies --scale, and keeps the number a multiple of four so that it fills the rooms.
func (o *options) scaled(connections int) int { return max(int(float64(connections)*o.Scale)/4*4, 4) }

// plans returns what the generator does in a job.
func (o *options) plans(j job, url, adminURL string, pid int) (plans []drive.Plan) {
	for _, trial := range j.trials {
		p := drive.Plan{History: j.history, Config: drive.Config{
			Workload: trial, Protocol: j.server.protocol, URLs: []string{url}, PIDs: []int{pid}, TLS: clientTLS,
			Connections: o.scaled(j.connections), Loops: 1, Duration: o.Duration, Warmup: o.Warmup,
		}}
		switch trial {
		case "idle":
			p.Duration = o.Settle
		case "mixed":
			p.RoomSize = p.Connections / 4
		case "sse", "poll": // they have rooms of ten
			p.Connections = max(p.Connections/10, 1) * 10
		case "publish": // with one subscriber in a room, a delivery is a call
			p.Workload, p.RoomSize, p.AdminURL = "rooms", 1, adminURL
		case "latency":
			p.Workload, p.Rate = "rooms", o.LatencyRate
		case "history":
			p.Workload = "rooms"
		}
		plans = append(plans, p)
	}
	return plans
}

// clientTLS makes all servers do the same work. Only some of them know the post-quantum key exchange that Go would
// offer first, and a Go server issues session tickets only to a client that has a cache.
var clientTLS = &tls.Config{
	MinVersion: tls.VersionTLS13, CurvePreferences: []tls.CurveID{tls.X25519}, ClientSessionCache: noResumption{},
	InsecureSkipVerify: true, // the certificate is this run's own
}

// noResumption accepts session tickets and forgets them, so that every handshake is a full one.
type noResumption struct{}

func (noResumption) Get(string) (*tls.ClientSessionState, bool) { return nil, false }

func (noResumption) Put(string, *tls.ClientSessionState) {}

// estimate returns roughly how long the jobs of one series take on a quiet machine.
func (o *options) estimate(jobs []job) (total time.Duration) {
	const startAndStop, handshake, drain = 450 * time.Millisecond, 500 * time.Microsecond, 200 * time.Millisecond
	if slices.ContainsFunc(jobs, job.readsMemory) {
		total += o.Settle
	}
	for _, j := range jobs {
		connect := cmp.Or(j.server.connectCost, usualConnectCost)
		if j.tls {
			connect += handshake
		}
		total += startAndStop + connect*time.Duration(o.scaled(j.connections))
		for _, trial := range j.trials {
			if trial == "idle" {
				total += o.Settle
			} else {
				total += o.Warmup + o.Duration + drain
			}
		}
	}
	return total
}
